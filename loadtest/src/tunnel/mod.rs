//! What a user gets through a relay: from the library, and from `wavry host` and `wavry connect`.
//!
//! Nothing is pinned. The relay, both ends and the load share the machine's cores.

mod iperf;
mod library;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::RangedU64ValueParser;
use serde::Serialize;
use serde_json::json;

use self::iperf::{Load, Tunnel};
use crate::bench::{Machine, Spread};
use crate::deployment::{Deployment, Launch, Programs};
use crate::relays::{our_program, scratch_dir};
use crate::sys;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many times to measure each case
    #[arg(long, default_value_t = 5, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=50))]
    rounds: usize,
    /// The length of each measurement
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=15))]
    seconds: u64,
    #[command(flatten)]
    programs: Programs,
    /// The `wavry` command [default: beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    wavry: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

/// What arrived in one round.
#[derive(Clone, Copy)]
struct Sample {
    mbps: f64,
    /// `None` for TCP.
    lost_percent: Option<f64>,
}

#[derive(Serialize)]
struct Row {
    cap: &'static str,
    case: &'static str,
    mbps: Spread,
    lost_percent: Option<Spread>,
}

/// Loads that run at once, each with its row's name.
type Case = &'static [(&'static str, Load)];

const LIFTED: [Case; 2] =
    [&[("iperf3 UDP at 400 Mbit/s", Load::Udp(400))], &[("iperf3 TCP", Load::Tcp)]];
const CAPPED: [Case; 3] = [
    &[("iperf3 UDP at 80 Mbit/s", Load::Udp(80))],
    &[("iperf3 TCP", Load::Tcp)],
    &[("iperf3 UDP at 50 Mbit/s, beside TCP", Load::Udp(50)), ("That TCP", Load::Tcp)],
];

pub(crate) fn run(options: &Options) -> Result<()> {
    sys::catch_interrupts();
    let machine = Machine::inspect(None, None)?;
    machine.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    let runtime = tokio::runtime::Runtime::new()?;
    let mut rows = runtime.block_on(measure(options, true))?;
    rows.extend(runtime.block_on(measure(options, false))?);
    if options.json {
        println!("{:#}", json!({ "machine": machine, "rounds": options.rounds, "cases": rows }));
        return Ok(());
    }
    println!("| Cap | Load | Mbit/s delivered | Lost, % |\n|---|---|---|---|");
    let cell = |Spread { median, min, max }, digits: usize| {
        format!("{median:.digits$} ({min:.digits$}-{max:.digits$})")
    };
    for Row { cap, case, mbps, lost_percent } in rows {
        let lost = lost_percent.map(|lost| cell(lost, 3)).unwrap_or_default();
        println!("| {cap} | {case} | {} | {lost} |", cell(mbps, 0));
    }
    Ok(())
}

async fn measure(options: &Options, lifted: bool) -> Result<Vec<Row>> {
    let (mut master, mut relay) = (Launch::default(), Launch::default());
    if lifted {
        master.flags.extend(["--hard-kbps", "100000000", "--soft-kbps", "100000000"]);
        relay.flags.extend(["--max-bandwidth-mbps", "100000"]);
    }
    let (deployment, folder) =
        (Deployment::start(&options.programs, master, relay).await?, scratch_dir()?);
    let device = deployment.device(folder.path()).await?;
    let (cap, mut rows) = (if lifted { "lifted" } else { "default" }, Vec::new());
    let mut record = |case, samples: &[Sample]| {
        eprintln!("measured: {case}, at the {cap} cap");
        let mbps = Spread::of(samples.iter().map(|sample| sample.mbps)).context("no rounds")?;
        let lost_percent = Spread::of(samples.iter().filter_map(|sample| sample.lost_percent));
        rows.push(Row { cap, case, mbps, lost_percent });
        anyhow::Ok(())
    };
    if lifted {
        let mut samples = Vec::new();
        for _ in 0..options.rounds {
            sys::check_interrupt()?;
            samples.push(library::measure(&device, Duration::from_secs(options.seconds)).await?);
        }
        record("The library, as fast as it goes", &samples)?;
    }
    let mut tunnel = Tunnel::start(&our_program("wavry", &options.wavry)?, folder.path())?;
    for case in if lifted { &LIFTED[..] } else { &CAPPED } {
        let loads: Vec<_> = case.iter().map(|&(_, load)| load).collect();
        let rounds = (0..options.rounds).map(|_| tunnel.measure(&loads, options.seconds));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        for (n, &(name, _)) in case.iter().enumerate() {
            record(name, &rounds.iter().map(|samples| samples[n]).collect::<Vec<_>>())?;
        }
    }
    Ok(rows)
}
