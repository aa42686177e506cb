//! The benchmark: packets delivered per second of relay CPU time, for several relays in one run.

mod chart;
mod machine;
mod options;
mod report;
mod setup;
mod stats;
mod table;
mod trial;

use std::fs;
use std::io::{self, Write};

use anyhow::{Context, Result};

use self::chart::Chart;
pub(crate) use self::machine::Machine;
pub(crate) use self::options::Options;
use self::report::{Method, Report, Skipped, WorkloadResult};
pub(crate) use self::setup::Setup;
pub(crate) use self::stats::Spread;
use self::stats::Trial;
pub(crate) use self::trial::{Started, Subject, compare, turns, warm_up};
use crate::load::Workload;
use crate::network::Network;
use crate::relays::Relay;

pub(crate) fn run(options: &Options) -> Result<()> {
    let (machine, network) = (options.setup.prepare()?, Network::open(options.link)?);
    let (relays, skipped) = find_relays(options, &machine)?;
    let workloads = measure(options, &machine, &network, &relays)?;
    let (method, warnings) = (Method::new(options), machine.warnings());
    let version = env!("CARGO_PKG_VERSION");
    publish(&Report { version, machine, method, relays, skipped, warnings, workloads }, options)
}

/// A relay that cannot be found is left out, unless it was asked for.
fn find_relays(options: &Options, machine: &Machine) -> Result<(Vec<Relay>, Vec<Skipped>)> {
    let (mut relays, mut skipped) = (Vec::new(), Vec::new());
    for kind in options.relays() {
        match options.setup.programs.find(kind, machine.relay_core) {
            Ok(relay) => relays.push(relay),
            Err(error) if options.asks_for(kind) => return Err(error),
            Err(error) => {
                eprintln!("warning: {kind} is left out: {error:#}");
                skipped.push(Skipped { relay: kind, reason: format!("{error:#}") });
            }
        }
    }
    Ok((relays, skipped))
}

fn measure(
    options: &Options,
    machine: &Machine,
    network: &Network,
    relays: &[Relay],
) -> Result<Vec<WorkloadResult>> {
    let mut results = Vec::new();
    for workload in options.workloads() {
        let mut trials: Vec<_> = relays.iter().map(|relay| (relay.kind, Vec::new())).collect();
        for round in 0..options.setup.rounds {
            let start = |relay| Started::new(relay, workload.shape(), network, machine);
            let mut started = relays.iter().map(start).collect::<Result<Vec<_>>>()?;
            let mut subjects: Vec<_> = started.iter_mut().map(|it| it.subject(machine)).collect();
            let round_trials = compare(&mut subjects, options.setup.seconds, options.queued)?;
            for ((relay, (_, trials)), trial) in relays.iter().zip(&mut trials).zip(round_trials) {
                show_progress(workload, (round + 1, options.setup.rounds), relay, &trial);
                trials.push(trial);
            }
        }
        results.push(WorkloadResult::new(workload, trials));
    }
    Ok(results)
}

fn show_progress(
    workload: Workload,
    (round, rounds): (usize, usize),
    relay: &Relay,
    trial: &Trial,
) {
    let outcome = trial.best().map_or("too much loss at every window".to_owned(), |best| {
        let rate = table::thousands(best.per_cpu_second);
        format!("{rate:>6} thousand packets per CPU-second, window {}", best.window)
    });
    eprintln!("{workload:<11} round {round}/{rounds}  {:<12} {outcome}", relay.kind);
}

fn publish(report: &Report, options: &Options) -> Result<()> {
    let json = serde_json::to_string_pretty(report)? + "\n";
    // All are tried before any can fail, so that one bad destination does not waste a run.
    let files = [(&options.json_file, json.clone()), (&options.chart, Chart(report).to_string())];
    let saved = files.map(|(path, text)| {
        path.as_ref().map_or(Ok(()), |path| {
            fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
        })
    });
    let text = if options.setup.json { json } else { report.to_string() };
    io::stdout().write_all(text.as_bytes()).context("cannot write to standard output")?;
    saved.into_iter().collect()
}
