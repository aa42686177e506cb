//! The master under load: many hosts and relays connected, and leases asked for at a steady rate.

mod fleet;
mod hosts;
mod pace;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use tokio::task::JoinSet;
use wavry_link::Link;
use wavry_protocol::NoiseSecret;

use self::hosts::PER_ACCOUNT;
use self::pace::{Outcome, pace};
use crate::bench::Machine;
use crate::deployment::{Launch, Master};
use crate::figures::{Figures, percentiles};
use crate::sys;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Hosts that stay connected
    #[arg(long, default_value_t = 10_000, value_name = "N", value_parser = value_parser!(u32).range(1..=25_000))]
    hosts: u32,
    /// Hosts on each device; more shorten the setup, where each device's login takes a hash
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u32).range(1..=10))]
    hosts_per_device: u32,
    /// Relays that stay connected and send heartbeats
    #[arg(long, default_value_t = 1000, value_name = "N", value_parser = value_parser!(u32).range(1..=2000))]
    relays: u32,
    /// Leases asked for each second
    #[arg(long, default_value_t = 1000, value_name = "N", value_parser = value_parser!(u32).range(1..=20_000))]
    rate: u32,
    /// How long new sessions, and then renewals, are asked for in each round
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=60))]
    seconds: u32,
    /// How many rounds to measure, after a second of warming up
    #[arg(long, default_value_t = 5, value_name = "N", value_parser = value_parser!(u32).range(1..=20))]
    rounds: u32,
    /// An empty PostgreSQL database for the master [default: SQLite]
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
    /// The master [default: beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    wavry_master: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

/// The hosts and relays. One that ends has failed.
type Tasks = JoinSet<anyhow::Error>;

pub(crate) fn run(options: &Options) -> Result<()> {
    sys::catch_interrupts();
    wavry_service::allow_open_files();
    let machine = Machine::inspect(None, None)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(measure(options))?.print(&machine, options.json)
}

async fn measure(options: &Options) -> Result<Figures> {
    let (mut master, mut figures, mut tasks) = (start(options)?, Figures::default(), Tasks::new());
    let hosts =
        hosts::log_in(&master, options.hosts as usize, options.hosts_per_device as usize).await?;
    fleet::connect(&master, options.relays as usize, &mut tasks).await?;
    let before = master.child.resident_bytes()? as f64;
    hosts::connect(&hosts, &mut tasks).await?;
    let after = master.child.resident_bytes()? as f64;
    figures.add("MB resident before the hosts connect", before / 1e6);
    figures.add("KB for each idle host", (after - before) / 1000.0 / f64::from(options.hosts));

    let (key, mut next) = (NoiseSecret::generate().public_key(), 0);
    let links = pace::links(&master.link)?;
    for round in 0..=options.rounds {
        let count = options.rate * if round == 0 { 1 } else { options.seconds };
        let asks = (next..).take(count as usize).map(|turn: usize| {
            // A stride, so that neighbours in time are of different accounts.
            let from = turn * (PER_ACCOUNT * 10 + 1) % hosts.len();
            let (device, name) = (hosts[from].device.clone(), hosts::neighbour(&hosts, from));
            move |link: Link| async move {
                device.ask(&link, name, key).await.map(|grant| (device, grant.jti))
            }
        });
        let before = master.child.cpu_time()?;
        let mut opened = pace(options.rate, &links, asks).await?;
        let between = master.child.cpu_time()?;
        let renewals = opened.answers.iter().cloned();
        let renewals = renewals.map(|(device, jti)| {
            move |link: Link| async move { device.renew(&link, jti).await.map(drop) }
        });
        let mut renewed = pace(options.rate, &links, renewals).await?;
        if let Some(failure) = tasks.try_join_next() {
            return Err(failure?.context("a host or relay was cut off"));
        }
        if round > 0 {
            record(&mut figures, "new", &mut opened, between - before)?;
            record(&mut figures, "renewed", &mut renewed, master.child.cpu_time()? - between)?;
            eprintln!("round {round}/{}", options.rounds);
        }
        next += count as usize;
    }
    figures.add("MB resident at the end", master.child.resident_bytes()? as f64 / 1e6);
    Ok(figures)
}

/// The master serves TLS, and takes its devices for established ones, which cause no audit record.
fn start(options: &Options) -> Result<Master> {
    let mut flags = vec!["--risk-new-device-days=0"];
    flags.extend(["--max-connections=100000", "--max-connections-per-address=100000"]);
    flags.push("--max-sessions-per-user=1000000");
    flags.extend(options.database_url.iter().flat_map(|url| ["--database-url", url]));
    Master::start(&options.wavry_master, Launch { flags, tls: true, ..Launch::default() })
}

fn record<T>(
    figures: &mut Figures,
    kind: &str,
    outcome: &mut Outcome<T>,
    cpu: Duration,
) -> Result<()> {
    let count = outcome.answers.len() as f64;
    let [p50, p99] = percentiles(&mut outcome.times).context("no lease was granted")?;
    figures.add(format!("{kind}: leases a second"), count / outcome.elapsed.as_secs_f64());
    figures.add(format!("{kind}: p50, ms"), p50.as_secs_f64() * 1e3);
    figures.add(format!("{kind}: p99, ms"), p99.as_secs_f64() * 1e3);
    figures.add(format!("{kind}: the master's CPU for each, ms"), cpu.as_secs_f64() * 1e3 / count);
    Ok(())
}
