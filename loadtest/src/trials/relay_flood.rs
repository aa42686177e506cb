//! A relay on one core, under streams and a flood from the other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use tokio::time::sleep_until;

use super::forgeries::{Flood, GROUP, HELLO_SOURCES};
use super::streams::{self, Stream, StreamFactory};
use super::{TrialOptions, add_times};
use crate::deployment::{Deployment, Device, Launch};
use crate::figures::Figures;
use crate::progress::Progress;
use crate::sys;

/// Datagrams a second in each stream.
const RATE: u32 = 100;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Streams, of 100 packets a second each
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = value_parser!(u32).range(1..=400))]
    streams: u32,
    /// The flood's packet rate as a multiple of theirs, as far as the machine can
    #[arg(long, default_value_t = 10, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    times: u32,
    /// How long it lasts
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=50))]
    seconds: u64,
    /// The relay's cap on heap, stacks and data
    #[arg(long, default_value_t = 64, value_name = "MB", value_parser = value_parser!(u64).range(1..=100_000))]
    memory_mb: u64,
    #[command(flatten)]
    trial: TrialOptions,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.trial.run(async |machine| {
        let relay = Launch {
            core: Some(machine.relay_core),
            memory_mb: Some(options.memory_mb),
            ..Launch::default()
        };
        let Deployment { master, mut relay } =
            Deployment::start(&options.trial.programs, options.trial.master(&[]), relay).await?;
        sys::pin(machine.load_core)?;
        let (mut factory, mut streams, mut figures) =
            (StreamFactory::open(&master).await?, Vec::new(), Figures::default());
        for _ in 0..options.streams {
            streams.push(factory.stream(RATE).await?);
        }
        master.register("replayer").await?;
        let (grant, keys) =
            Device::log_in(&master, "replayer").await?.session(&master.link).await?;
        let live: Vec<_> = streams.iter().map(|stream| stream.near.session_id()).collect();
        let (flood, stop) =
            (Flood::prepare(&grant, keys, &live)?, Arc::new(AtomicBool::new(false)));
        let (series, memory) = (relay.scrape()?.series(), relay.child.resident_bytes()?);

        let (rate, began, stopped) =
            (options.streams * RATE * options.times, Instant::now(), stop.clone());
        let flood = tokio::task::spawn_blocking(move || flood.send(rate.into(), &stopped));
        let served = serve(options, &mut factory, &streams, &mut figures).await;
        stop.store(true, Ordering::Relaxed);
        let (groups, seconds) = (flood.await??, began.elapsed().as_secs_f64());
        relay.child.check()?;
        served?;

        let ((sent, lost), metrics) = (streams::finish(streams).await?, relay.scrape()?);
        figures.add("The streams' packets", sent);
        figures.add("Those lost, %", lost);
        figures.add("Flood packets a second", (groups * GROUP) as f64 / seconds);
        figures.add("Addresses that sent a HELLO", HELLO_SOURCES.min(2 * groups) as f64);
        for (name, series) in [
            ("Junk dropped", r#"packets_dropped_total{reason="malformed"}"#),
            ("Replays dropped", r#"packets_dropped_total{reason="replay"}"#),
            ("Forged leases checked and refused", r#"lease_validations_total{result="invalid"}"#),
        ] {
            ensure!(metrics.value(series)? > 0.0, "the relay counted no {series}");
            figures.add(name, metrics.value(series)?);
        }
        ensure!(metrics.series() == series, "the flood added series");
        figures.add("Reads that the kernel dropped", metrics.value("kernel_drops_total")?);
        figures.add("The relay's memory before, MB", memory as f64 / 1e6);
        figures.add("The relay's peak memory, MB", relay.child.peak_bytes()? as f64 / 1e6);
        let log = relay.child.printed("stderr");
        figures.add(
            "Warnings logged",
            log.lines().filter(|line| line.contains("WARN")).count() as f64,
        );
        Ok(figures)
    })
}

/// Renews each stream in turn, and opens a new session after every fourth.
async fn serve(
    options: &Options,
    factory: &mut StreamFactory,
    streams: &[Stream],
    figures: &mut Figures,
) -> Result<()> {
    let (began, turn) =
        (tokio::time::Instant::now(), Duration::from_secs(options.seconds) / options.streams);
    let (mut progress, mut renewals, mut sessions) =
        (Progress::new("streams renewed", streams.len()), Vec::new(), Vec::new());
    for (n, stream) in (1..).zip(streams) {
        sleep_until(began + turn * n).await;
        sys::check_interrupt()?;
        let asked = Instant::now();
        factory.renew(stream).await?;
        renewals.push(asked.elapsed());
        if n % 4 == 1 {
            let asked = Instant::now();
            factory.stream(RATE).await?;
            sessions.push(asked.elapsed());
        }
        progress.reach(n as usize);
    }
    add_times(figures, "Renewals", &mut renewals)?;
    add_times(figures, "New sessions", &mut sessions)
}
