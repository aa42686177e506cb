//! One-way delay at half of peak load, beside the bare forwarder that suits each workload.

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::bench::{self, Setup, Started};
use crate::figures::{Figures, percentiles};
use crate::load::{Counts, Workload};
use crate::network::{Link, Network};
use crate::relays::Kind;

pub(crate) fn run(setup: &Setup) -> Result<()> {
    let (machine, network) = (setup.prepare()?, Network::open(Link::Loopback)?);
    let mut figures = Figures::default();
    for &workload in Workload::value_variants() {
        let bare = if workload == Workload::Video { Kind::BareOffload } else { Kind::BareBatched };
        let find = |kind| setup.programs.find(kind, machine.relay_core);
        let relays = [find(Kind::Wavry)?, find(bare)?];
        for round in 1..=setup.rounds {
            let start = |relay| Started::new(relay, workload.shape(), &network, &machine);
            let mut started = [start(&relays[0])?, start(&relays[1])?];
            let mut subjects = started.each_mut().map(|started| started.subject(&machine));
            // Both get the same load: half of the most that Wavry delivers in a second.
            let peak = bench::compare(&mut subjects[..1], setup.seconds / 4, false)?;
            let rate = peak[0].peak().context("too much loss at every window")? / 2.0;
            let ((turns, turn), mut ours) = (bench::turns(2 * setup.seconds), Counts::default());
            let (mut delays, mut tails) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
            for _ in 0..turns {
                for (n, (subject, delays)) in subjects.iter_mut().zip(&mut delays).enumerate() {
                    subject.load.pace(rate, bench::warm_up(turn), &mut Vec::new())?;
                    delays.reserve((rate * turn.as_secs_f64()) as usize + 1024);
                    let earlier = delays.len();
                    let counts = subject.load.pace(rate, turn, delays)?;
                    tails[n].extend(percentiles(&mut delays[earlier..]).map(|[_, p99]| p99));
                    ours += if n == 0 { counts } else { Counts::default() };
                }
            }
            figures.add(format!("{workload}: thousand packets a second"), rate / 1000.0);
            // One stall of a virtual machine can decide a whole round's p99, but not every turn's.
            let [ours_took, bare_took] = [0, 1].map(|n| {
                let ([p50, p99], [usual, _]) =
                    percentiles(&mut delays[n]).zip(percentiles(&mut tails[n]))?;
                Some([p50, p99, usual])
            });
            let (ours_took, bare_took) =
                ours_took.zip(bare_took).context("nothing was delivered")?;
            for ((name, ours), bare) in
                ["p50", "p99", "median turn's p99"].into_iter().zip(ours_took).zip(bare_took)
            {
                figures.add(format!("{workload}: {name}, µs"), ours.as_secs_f64() * 1e6);
                figures.add(format!("{workload}: {name} / bare"), ours.div_duration_f64(bare));
            }
            figures.add(format!("{workload}: packets lost"), (ours.sent - ours.delivered) as f64);
            eprintln!("{workload:<11} round {round}/{}", setup.rounds);
        }
    }
    figures.print(&machine, setup.json)
}
