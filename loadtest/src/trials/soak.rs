//! A long run with one-minute leases, churn, key rotations and a relay that keeps restarting.
//!
//! A second relay never restarts, since one that did could hide a leak.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use rustix::process::Signal;
use serde_json::json;
use tokio::time::sleep;

use super::TrialOptions;
use super::streams::{self, StreamFactory};
use crate::bench::Spread;
use crate::deployment::{Deployment, Launch, Relay};
use crate::figures::Figures;
use crate::progress::Progress;
use crate::relays::Child;
use crate::scrape::Scrape;
use crate::sys;

const LASTING: usize = 20;
/// Each new session pushes out the oldest of this many.
const PASSING: usize = 20;
const RATE: u32 = 20;
/// A run has this many steps, with a sample after each.
const STEPS: u32 = 60;
/// Tables that hold five minutes' worth are still filling in a shorter run.
const JUDGED_FROM: u64 = 1200;
/// What is watched, and by how much beyond a tenth it may differ by chance.
const GAUGES: [(&str, f64); 5] =
    [("memory, MB", 1.0), ("descriptors", 4.0), ("threads", 2.0), ("tasks", 4.0), ("series", 0.0)];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How long it lasts; from 1200, growth is a failure
    #[arg(long, default_value_t = 1800, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    #[command(flatten)]
    trial: TrialOptions,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.trial.run(async |_| {
        let TrialOptions { programs, .. } = &options.trial;
        let master = Launch {
            probing: true,
            ..options.trial.master(&["--lease-life-secs=60", "--key-notice-secs=60"])
        };
        let Deployment { mut master, relay: mut steady } =
            Deployment::start(programs, master, Launch::default()).await?;
        let launch = Launch { restarts: true, flags: vec!["--drain-secs=1"], ..Launch::default() };
        let mut restless = Relay::start(&programs.wavry_relay, &master, launch).await?;
        let (mut factory, mut lasting, mut passing) =
            (StreamFactory::open(&master).await?, Vec::new(), VecDeque::new());
        for _ in 0..LASTING {
            lasting.push(factory.stream(RATE).await?);
        }

        let (began, mut progress) = (Instant::now(), Progress::new("steps", STEPS as usize));
        let (mut samples, mut sessions) = (Vec::new(), 0);
        for step in 1..=STEPS {
            while began.elapsed() < Duration::from_secs(options.seconds) * step / STEPS {
                sys::check_interrupt()?;
                passing.push_front(factory.stream(RATE).await.context("a new session failed")?);
                passing.truncate(PASSING);
                sessions += 1;
                sleep(Duration::from_millis(400)).await;
            }
            samples.push([
                gauges(master.scrape()?, &mut master.child)?,
                gauges(steady.scrape()?, &mut steady.child)?,
            ]);
            if step % 6 == 3 {
                master.admin("keys/rotate", &json!({})).await?;
            }
            if step % 6 == 0 {
                if step % 12 == 0 {
                    restless.child.signal(Signal::TERM)?;
                    sleep(Duration::from_millis(500)).await;
                }
                restless.restart()?;
            }
            progress.reach(step as usize);
        }

        let (mut figures, mut renewals) = (Figures::default(), 0);
        for stream in &lasting {
            stream.flows().await?;
            renewals += stream.near.stats().renewals;
        }
        figures.add("Sessions opened and closed", sessions.into());
        figures.add("Renewals of the lasting streams", renewals as f64);
        figures.add("Their packets lost, %", streams::finish(lasting).await?.1);
        compare(&samples, options.seconds >= JUDGED_FROM, &mut figures).map(|()| figures)
    })
}

fn gauges(metrics: Scrape, child: &mut Child) -> Result<[f64; GAUGES.len()]> {
    let (memory, threads) =
        (child.resident_bytes()? as f64 / 1e6, child.status("Threads:")? as f64);
    Ok([
        memory,
        child.descriptors()? as f64,
        threads,
        metrics.value("tasks")?,
        metrics.series() as f64,
    ])
}

/// Compares the medians of a run's third sixth and its last.
fn compare(
    samples: &[[[f64; GAUGES.len()]; 2]],
    is_judged: bool,
    figures: &mut Figures,
) -> Result<()> {
    let sixths: Vec<_> = samples.chunks(samples.len() / 6).collect();
    for (daemon, who) in ["master", "relay"].into_iter().enumerate() {
        for (gauge, (what, slack)) in GAUGES.into_iter().enumerate() {
            let median = |sixth: usize| {
                Spread::of(sixths[sixth].iter().map(|it| it[daemon][gauge]))
                    .map_or(0.0, |it| it.median)
            };
            let (early, late) = (median(2), median(5));
            let most = if slack == 0.0 { early } else { early * 1.1 + slack };
            ensure!(late <= most || !is_judged, "the {who}'s {what} grew from {early} to {late}");
            figures.add(format!("The {who}'s {what}: third sixth"), early);
            figures.add(format!("The {who}'s {what}: last sixth"), late);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_growth_of_any_gauge_fails_and_a_level_one_passes() {
        let judge = |samples: &[_]| compare(samples, true, &mut Figures::default());
        let level = [[[50.0; GAUGES.len()]; 2]; STEPS as usize];
        assert!(judge(&level).is_ok());
        for gauge in 0..GAUGES.len() {
            let mut rising = level;
            (0..).zip(&mut rising).for_each(|(n, sample)| sample[1][gauge] += f64::from(n));
            assert!(judge(&rising).unwrap_err().to_string().contains(GAUGES[gauge].0));
        }
    }
}
