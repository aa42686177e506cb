//! What many live sessions cost: in memory, and in time for each packet.

use anyhow::{Context, Result, ensure};
use clap::builder::RangedU64ValueParser;

use crate::bench::{self, Setup, Started, Subject};
use crate::figures::Figures;
use crate::load::{Generator, Peers, Shape, Workload};
use crate::network::{Link, Network};
use crate::relays::{Kind, Wavry};

const FEW: Shape = Workload::Scattered.shape();

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many live sessions to compare with 1,000
    #[arg(long, default_value_t = 100_000, value_name = "N")]
    // More would not be bound before the first leases ran out.
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1001..=300_000))]
    sessions: usize,
    #[command(flatten)]
    setup: Setup,
}

pub(crate) fn run(Options { sessions, setup }: &Options) -> Result<()> {
    let (machine, network) = (setup.prepare()?, Network::open(Link::Loopback)?);
    let (many, mut figures) = (Shape { sessions: *sessions, ..FEW }, Figures::default());
    let relay = setup.programs.find(Kind::Wavry, machine.relay_core)?;
    let peers =
        [Peers::open(many.sessions, network.link)?, Peers::open(FEW.sessions, network.link)?];
    let spawn = |peers| Wavry::spawn(&relay, peers, Some(machine.relay_core), &[]);

    let mut crowded = spawn(&peers[0])?;
    crowded.bind_some(&peers[0], 1)?;
    let idle = crowded.child.resident_bytes()? as f64;
    crowded.bind(&peers[0])?;
    let mut quiet = spawn(&peers[1])?;
    quiet.bind(&peers[1])?;

    // The bare forwarder shows how much of the difference is the kernel's and the load's.
    let bare = setup.programs.find(Kind::BareBatched, machine.relay_core)?;
    let start = |shape| Started::new(&bare, shape, &network, &machine);
    let mut relays = [crowded, quiet];
    let mut forwarders = [start(many)?, start(FEW)?];
    for round in 1..=setup.rounds {
        for (wavry, peers) in relays.iter_mut().zip(&peers) {
            wavry.keep_alive(peers)?;
        }
        let paths = relays.each_ref().map(Wavry::path);
        let ours = relays.iter_mut().zip(&peers).zip(&paths).zip([many, FEW]);
        let ours = ours.map(|(((wavry, peers), path), shape)| {
            let load = Generator::new(peers, path, shape, !machine.shares_a_core());
            Subject { name: "wavry", child: &mut wavry.child, load }
        });
        let mut subjects: Vec<_> =
            ours.chain(forwarders.iter_mut().map(|it| it.subject(&machine))).collect();
        let trials = bench::compare(&mut subjects, setup.seconds, false)?;
        let cost = |n: usize| trials[n].nanoseconds().context("too much loss at every window");
        figures.add("ns a packet with 1000 sessions", cost(1)?);
        figures.add(format!("ns a packet with {sessions}"), cost(0)?);
        figures.add("The one divided by the other", cost(0)? / cost(1)?);
        figures.add("The same for the bare forwarder", cost(2)? / cost(3)?);
        drop(subjects);
        relays.iter_mut().for_each(Wavry::leave_path);
        eprintln!("round {round}/{}", setup.rounds);
    }
    let live = relays[0].metric("sessions_active")?;
    ensure!(live == *sessions as f64, "only {live} sessions stayed bound");
    figures.add("MB resident with one session", idle / 1e6);
    let growth = relays[0].child.resident_bytes()? as f64 - idle;
    figures.add("Bytes more for each session", growth / (live - 1.0));
    figures.print(&machine, setup.json)
}
