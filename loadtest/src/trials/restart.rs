//! A master killed under many hosts, each a listener of the client library with its own socket.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use tokio::time::sleep;
use wavry_client::Listener;

use super::TrialOptions;
use crate::deployment::{Launch, Master};
use crate::figures::Figures;
use crate::progress::each;
use crate::sys;

const PER_DEVICE: usize = 10;
const TIMEOUT: Duration = Duration::from_secs(180);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Hosts that are connected, ten on each device
    #[arg(long, default_value_t = 10_000, value_name = "N", value_parser = value_parser!(u32).range(1..=14_000))]
    hosts: u32,
    /// How long the master stays down; from 40, hosts wait their longest between attempts
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(0..=600))]
    seconds: u64,
    #[command(flatten)]
    trial: TrialOptions,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.trial.run(async |_| {
        let launch = options.trial.master(&["--max-connections-per-address=100000"]);
        let launch = Launch { tls: true, restarts: true, ..launch };
        let (mut master, total) =
            (Master::start(&options.trial.programs.wavry_master, launch)?, options.hosts as usize);
        let hosts = each("devices hosting", total.div_ceil(PER_DEVICE), async |device| {
            let (name, mut own) = (format!("user{device}"), Vec::new());
            master.register(&name).await?;
            let client = master.client(&name).await?;
            for n in 0..PER_DEVICE.min(total - device * PER_DEVICE) {
                own.push(client.host(&format!("host{n}")).await?);
            }
            Ok(own)
        });
        let hosts: Vec<_> = hosts.await?.into_iter().flatten().collect();

        master.child.kill();
        until(&hosts, |online| online == 0).await?;
        sleep(Duration::from_secs(options.seconds)).await;
        let (began, mut figures) = (Instant::now(), Figures::default());
        master.restart()?;
        figures.add("Hosts", total as f64);
        for (name, percent) in [("half", 50), ("99%", 99), ("all", 100)] {
            until(&hosts, |online| online * 100 >= total * percent).await?;
            figures.add(
                format!("Seconds from the start until {name} are back"),
                began.elapsed().as_secs_f64(),
            );
        }
        figures.add("The master's peak memory, MB", master.child.peak_bytes()? as f64 / 1e6);
        Ok(figures)
    })
}

/// A host is online once the master has acknowledged its name.
async fn until(hosts: &[Listener], is_enough: impl Fn(usize) -> bool) -> Result<()> {
    let began = Instant::now();
    loop {
        sys::check_interrupt()?;
        let online = hosts.iter().filter(|host| host.outage().is_none()).count();
        if is_enough(online) {
            return Ok(());
        }
        ensure!(began.elapsed() < TIMEOUT, "{online} hosts are online after {TIMEOUT:?}");
        sleep(Duration::from_millis(100)).await;
    }
}
