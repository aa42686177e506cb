//! One relay, started afresh, under one workload at each window.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::machine::Machine;
use super::stats::{Sample, Trial};
use crate::load::{Generator, Peers, Workload};
use crate::relays::Relay;

/// The numbers of packets in flight that are tried.
pub(super) const WINDOWS: [usize; 3] = [64, 256, 1024];

/// The unmeasured load before each window, which faults in buffers and fills caches.
pub(super) fn warm_up(duration: Duration) -> Duration {
    duration / 8
}

pub(super) fn run(
    relay: &Relay,
    workload: Workload,
    duration: Duration,
    machine: &Machine,
) -> Result<Trial> {
    let shape = workload.shape();
    let peers = Peers::open(shape.sessions)?;
    let (mut child, path) = relay.start(&peers, machine.relay_core).context("cannot set up")?;
    let mut generator = Generator::new(&peers, &path, shape, !machine.shares_a_core());
    let mut samples = Vec::new();
    for window in WINDOWS {
        generator.run(window, warm_up(duration))?;
        // Nothing is in flight at either reading, so the time is that of exactly these packets.
        let before = child.cpu_time()?;
        let tally = generator.run(window, duration)?;
        let cpu = child.cpu_time()?.saturating_sub(before);
        ensure!(
            tally.delivered > 0,
            "none of {} packets was delivered ({} stray datagrams arrived)",
            tally.sent,
            tally.stray
        );
        ensure!(!cpu.is_zero(), "the relay's process used no CPU: is it a wrapper that forks?");
        samples.push(Sample::new(window, tally, cpu));
    }
    Ok(Trial::new(samples))
}
