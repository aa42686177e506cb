//! How long a kill switch takes, from the admin's request to the stream's end at the relay.
//!
//! Neither peer listens to the master, so only the relay can stop them.

mod stream;

use std::time::Instant;

use anyhow::{Context, Result};
use clap::builder::RangedU64ValueParser;
use serde::Serialize;
use serde_json::{Value, json};

use self::stream::Stream;
use crate::bench::{Machine, Spread};
use crate::deployment::{Deployment, Device, Launch, USER};
use crate::sys;
use crate::trials::TrialOptions;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many times to throw each switch
    #[arg(long, default_value_t = 20, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=200))]
    rounds: usize,
    #[command(flatten)]
    trial: TrialOptions,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Switch {
    Revoke,
    BanUser,
    BanRelay,
    Lockdown,
}

#[derive(Serialize)]
struct Timing {
    switch: Switch,
    milliseconds: Spread,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    sys::catch_interrupts();
    let machine = Machine::inspect(None, None)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let switches = runtime.block_on(measure(options, &machine))?;
    if options.trial.json {
        println!(
            "{:#}",
            json!({ "machine": machine, "rounds": options.rounds, "switches": switches })
        );
        return Ok(());
    }
    println!("| Switch    | Median, ms | Range of {} |\n|---|---|---|", options.rounds);
    for Timing { switch, milliseconds: Spread { median, min, max } } in switches {
        println!(
            "| {:<9} | {median:.1} | {min:.1}-{max:.1} |",
            json!(switch).as_str().unwrap_or_default()
        );
    }
    Ok(())
}

async fn measure(options: &Options, machine: &Machine) -> Result<Vec<Timing>> {
    let master = Launch { core: Some(machine.load_core), ..options.trial.master(&[]) };
    let relay = Launch { core: Some(machine.relay_core), ..Launch::default() };
    let (deployment, mut timings) =
        (Deployment::start(&options.trial.programs, master, relay).await?, Vec::new());
    for switch in [Switch::Revoke, Switch::BanUser, Switch::BanRelay, Switch::Lockdown] {
        let mut times = Vec::new();
        for _ in 0..options.rounds {
            sys::check_interrupt()?;
            times.push(trigger(&deployment, switch).await?);
        }
        timings.push(Timing {
            switch,
            milliseconds: Spread::of(times.into_iter()).context("no rounds")?,
        });
        eprintln!("{} of 4 switches timed", timings.len());
    }
    Ok(timings)
}

/// Starts a stream, triggers the switch and resets it. Returns the time in milliseconds.
async fn trigger(deployment: &Deployment, switch: Switch) -> Result<f64> {
    let (grant, keys) =
        Device::log_in(&deployment.master, USER).await?.session(&deployment.master.link).await?;
    let stream = Stream::start(&grant, keys)?;
    let ban =
        |kind, id: Value| json!({ "target_type": kind, "target_id": id, "reason": "benchmark" });
    let (route, body) = match switch {
        Switch::Revoke => (format!("leases/{}/revoke", grant.jti), json!({})),
        Switch::BanUser => ("bans".into(), ban("user", json!(grant.peer.user_id))),
        Switch::BanRelay => ("bans".into(), ban("relay", json!(grant.relay.relay_id))),
        Switch::Lockdown => ("lockdown".into(), json!({ "enabled": true, "revoke_all": true })),
    };
    let asked = Instant::now();
    let answer = deployment.master.admin(&route, &body).await?;
    let stopped = stream.wait_for_end()?;
    match switch {
        Switch::Revoke => {}
        Switch::BanUser | Switch::BanRelay => deployment.master.lift(&answer).await?,
        Switch::Lockdown => {
            drop(deployment.master.admin("lockdown", &json!({ "enabled": false })).await?)
        }
    }
    Ok(stopped.duration_since(asked).as_secs_f64() * 1000.0)
}
