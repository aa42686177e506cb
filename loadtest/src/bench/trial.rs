//! One round: several relays, taking turns under load at each window.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::machine::Machine;
use super::stats::{Sample, Trial};
use crate::load::{Counts, Generator, Path, Peers, Shape};
use crate::network::Network;
use crate::relays::{Child, Relay};

/// The numbers of packets in flight that are tried.
pub(super) const WINDOWS: [usize; 3] = [64, 256, 1024];

/// The relays take turns this long. A virtual machine's speed can halve from one second to the
/// next, and short turns give every relay the same share of its good and bad spells.
const TURN: Duration = Duration::from_millis(50);

/// The unmeasured load before each turn, which faults in buffers and fills caches.
pub(crate) fn warm_up(duration: Duration) -> Duration {
    duration / 8
}

/// How many turns make up `duration`, and how long each is.
pub(crate) fn turns(duration: Duration) -> (u32, Duration) {
    let turns = duration.div_duration_f64(TURN).ceil() as u32;
    (turns, duration / turns)
}

/// A relay that has been started afresh, with its sessions set up.
pub(crate) struct Started {
    name: String,
    child: Child,
    peers: Peers,
    path: Path,
    shape: Shape,
}

impl Started {
    pub(crate) fn new(
        relay: &Relay,
        shape: Shape,
        network: &Network,
        machine: &Machine,
    ) -> Result<Self> {
        let (name, peers) = (relay.kind.to_string(), Peers::open(shape.sessions, network.link)?);
        let started = network.at_relay(|| relay.start(&peers, machine.relay_core));
        let (child, path) = started.with_context(|| format!("cannot set up {name}"))?;
        Ok(Self { name, child, peers, path, shape })
    }

    pub(crate) fn subject(&mut self, machine: &Machine) -> Subject<'_> {
        let load = Generator::new(&self.peers, &self.path, self.shape, !machine.shares_a_core());
        Subject { name: &self.name, child: &mut self.child, load }
    }
}

/// A relay, and the load on it.
pub(crate) struct Subject<'a> {
    pub(crate) name: &'a str,
    pub(crate) child: &'a mut Child,
    pub(crate) load: Generator<'a>,
}

impl Subject<'_> {
    /// With `queued`, the relay is stopped while each window is sent.
    fn run(&mut self, window: usize, duration: Duration, queued: bool) -> Result<Counts> {
        if !queued {
            return self.load.run(window, duration);
        }
        let mut counts = Counts::default();
        while counts.elapsed < duration {
            self.child.pause()?;
            counts += self.load.queue(window, || self.child.resume())?;
        }
        Ok(counts)
    }
}

/// Returns a trial for each subject, in their order.
pub(crate) fn compare(
    subjects: &mut [Subject<'_>],
    duration: Duration,
    queued: bool,
) -> Result<Vec<Trial>> {
    let (turns, turn) = turns(duration);
    let mut totals = vec![[(Counts::default(), Duration::ZERO); WINDOWS.len()]; subjects.len()];
    for _ in 0..turns {
        for (position, window) in WINDOWS.into_iter().enumerate() {
            for (subject, totals) in subjects.iter_mut().zip(&mut totals) {
                let ((total, cpu), name) = (&mut totals[position], subject.name);
                let mut take_turn = || {
                    subject.run(window, warm_up(turn), queued)?;
                    // Nothing is in flight at either reading, so the time is these packets' alone.
                    let before = subject.child.cpu_time()?;
                    *total += subject.run(window, turn, queued)?;
                    *cpu += subject.child.cpu_time()?.saturating_sub(before);
                    ensure!(
                        total.delivered > 0,
                        "none of {} packets was delivered ({} stray datagrams arrived)",
                        total.sent,
                        total.stray
                    );
                    ensure!(
                        !cpu.is_zero(),
                        "the relay's process used no CPU: is it a wrapper that forks?"
                    );
                    Ok(())
                };
                take_turn().with_context(|| format!("load through {name}"))?;
            }
        }
    }
    let sample = |(window, (counts, cpu))| Sample::new(window, counts, cpu);
    Ok(totals
        .into_iter()
        .map(|totals| Trial::new(WINDOWS.into_iter().zip(totals).map(sample).collect()))
        .collect())
}
