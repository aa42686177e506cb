//! A master under more connections than it takes, while honest callers keep opening new ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::value_parser;
use tokio::time::sleep;
use wavry_protocol::Jti;

use super::attackers::Attacker;
use super::{TrialOptions, add_times};
use crate::deployment::{Device, Launch, Master, MockRelay, USER};
use crate::figures::Figures;
use crate::progress::{Progress, each};
use crate::sys;

const SOCKETS_PER_DEVICE: u32 = 16;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The master's max_connections; as many slow requests come, as many WebSockets, and a sixtieth as many logins at once
    #[arg(long, default_value_t = 8000, value_name = "N", value_parser = value_parser!(u32).range(400..=20_000))]
    connections: u32,
    /// How long it lasts
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The master's cap on heap, stacks and data
    #[arg(long, default_value_t = 1000, value_name = "MB", value_parser = value_parser!(u64).range(1..=100_000))]
    memory_mb: u64,
    #[command(flatten)]
    trial: TrialOptions,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.trial.run(async |_| {
        let most = format!("--max-connections={}", options.connections);
        let launch = options.trial.master(&[&most, "--renewals-per-minute=1000"]);
        let launch = Launch { memory_mb: Some(options.memory_mb), ..launch };
        let mut master = Master::start(&options.trial.programs.wavry_master, launch)?;
        let devices = options.connections.div_ceil(SOCKETS_PER_DEVICE) as usize;
        for account in 0..devices.div_ceil(100) {
            master.register(&format!("attacker{account}")).await?;
        }
        let log_in =
            async |n| Device::log_in(&master, &format!("attacker{}", n / 100)).await.map(Arc::new);
        let devices = each("devices logged in", devices, log_in).await?;
        master.register(USER).await?;
        let (device, relay) =
            (Device::log_in(&master, USER).await?, MockRelay::enrol(&master, 0).await?);
        relay.call(&master.link).await?;
        let (grant, _) = device.session(&master.link).await?;

        // On a thread of their own, so that honest calls do not queue behind them in this process.
        let attackers =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let (address, admitted) =
            (master.address()?, [(); 3].map(|()| Arc::<AtomicU64>::default()));
        for n in 0..options.connections {
            let deaf = Attacker::SlowReader(devices[(n / SOCKETS_PER_DEVICE) as usize].clone());
            let guesser = (n % 60 == 0).then_some(Attacker::PasswordGuesser);
            for (attacker, admitted) in
                [guesser, Some(Attacker::Slowloris), Some(deaf)].into_iter().zip(&admitted)
            {
                attacker
                    .map(|attacker| attackers.spawn(attacker.run(address, n, admitted.clone())));
            }
        }
        let served = serve(options, &mut master, (&device, &relay), grant.jti).await;
        attackers.shutdown_background();
        master.child.check()?;
        let mut figures = served?;
        for (name, count) in
            ["Logins answered", "Slow requests begun", "WebSockets opened"].iter().zip(admitted)
        {
            figures.add(*name, count.load(Ordering::Relaxed) as f64);
        }
        figures.add("The master's peak memory, MB", master.child.peak_bytes()? as f64 / 1e6);
        Ok(figures)
    })
}

async fn serve(
    options: &Options,
    master: &mut Master,
    (device, relay): (&Device, &MockRelay),
    mut jti: Jti,
) -> Result<Figures> {
    let (began, mut progress) =
        (Instant::now(), Progress::new("seconds", options.seconds as usize));
    let (mut renewals, mut calls, mut most) = (Vec::new(), Vec::new(), 0.0_f64);
    while began.elapsed().as_secs() < options.seconds {
        sys::check_interrupt()?;
        master.reconnect()?;
        let asked = Instant::now();
        jti = device.renew(&master.link, jti).await.context("a renewal failed")?.jti;
        renewals.push(asked.elapsed());
        master.reconnect()?;
        let asked = Instant::now();
        master.enroll_token().await.context("an admin's call failed")?;
        calls.push(asked.elapsed());
        master.reconnect()?;
        relay.call(&master.link).await.context("a relay's call failed")?;
        most = most.max(master.scrape()?.value("connections")?);
        progress.reach(began.elapsed().as_secs() as usize);
        sleep(Duration::from_millis(200)).await;
    }
    let mut figures = Figures::default();
    add_times(&mut figures, "Renewals", &mut renewals)?;
    add_times(&mut figures, "Admin calls", &mut calls)?;
    figures.add("Most connections open", most);
    Ok(figures)
}
