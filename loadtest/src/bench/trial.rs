//! One round: every relay, started afresh, under one workload at each window.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::machine::Machine;
use super::stats::{Sample, Trial};
use crate::load::{Generator, Peers, Tally, Workload};
use crate::relays::Relay;

/// The numbers of packets in flight that are tried.
pub(super) const WINDOWS: [usize; 3] = [64, 256, 1024];

/// The relays take turns this long. A virtual machine's speed can halve from one second to the
/// next, and short turns give every relay the same share of its good and bad spells.
const TURN: Duration = Duration::from_millis(50);

/// The unmeasured load before each turn, which faults in buffers and fills caches.
pub(super) fn warm_up(duration: Duration) -> Duration {
    duration / 8
}

/// Returns a trial for each relay, in their order.
pub(super) fn run(
    relays: &[Relay],
    workload: Workload,
    duration: Duration,
    machine: &Machine,
) -> Result<Vec<Trial>> {
    let shape = workload.shape();
    let through = |relay: &Relay| format!("{workload} through {}", relay.kind);
    let peers = relays.iter().map(|_| Peers::open(shape.sessions)).collect::<Result<Vec<_>>>()?;
    let (mut children, mut paths) = (Vec::new(), Vec::new());
    for (relay, peers) in relays.iter().zip(&peers) {
        let started = relay.start(peers, machine.relay_core).context("cannot set up");
        let (child, path) = started.with_context(|| through(relay))?;
        children.push(child);
        paths.push(path);
    }
    let generator = |(peers, path)| Generator::new(peers, path, shape, !machine.shares_a_core());
    let mut generators: Vec<_> = peers.iter().zip(&paths).map(generator).collect();

    let turns = duration.div_duration_f64(TURN).ceil() as u32;
    let mut totals = vec![[(Tally::default(), Duration::ZERO); WINDOWS.len()]; relays.len()];
    for _ in 0..turns {
        for (position, window) in WINDOWS.into_iter().enumerate() {
            for (index, (generator, child)) in generators.iter_mut().zip(&mut children).enumerate()
            {
                let (total, cpu) = &mut totals[index][position];
                let mut turn = || {
                    generator.run(window, warm_up(duration / turns))?;
                    // Nothing is in flight at either reading, so the time is these packets' alone.
                    let before = child.cpu_time()?;
                    let tally = generator.run(window, duration / turns)?;
                    *cpu += child.cpu_time()?.saturating_sub(before);
                    *total += tally;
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
                turn().with_context(|| through(&relays[index]))?;
            }
        }
    }
    let sample = |(window, (tally, cpu))| Sample::new(window, tally, cpu);
    Ok(totals
        .into_iter()
        .map(|totals| Trial::new(WINDOWS.into_iter().zip(totals).map(sample).collect()))
        .collect())
}
