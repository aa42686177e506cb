//! `wavry demo`: the whole system on loopback, for a few seconds.

mod guards;
mod report;
mod source;
mod transfer;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use wavry_client::{Client, Credentials, Device, Listener, Secret};
use wavry_service::signals::Signals;
use wavry_service::{files, monitor};

use self::report::Report;
use self::source::Source;
use crate::up::AllInOne;

const HOST_NAME: &str = "demo";
/// Above what loopback carries, so that a file goes as fast as the machine allows.
const CAP_MBPS: u32 = 100_000;
/// How long any one step may make no progress.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Send this file instead of made-up video
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// How much video to send
    #[arg(long, value_name = "N", default_value_t = 3, conflicts_with = "file", value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The parts that the demo's steps share.
struct Demo<'a> {
    up: &'a AllInOne,
    admin_token: Secret,
    client: Client,
    listener: Listener,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let source = match &options.file {
        Some(path) => Source::file(path).await?,
        None => Source::video(options.seconds),
    };
    let mut signals = Signals::install()?;
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    eprintln!("Starting a master and a relay on loopback.");
    let up = start(folder.path()).await?;
    let report = tokio::select! {
        report = perform(&up, folder.path(), source) => report,
        () = signals.stop_requested() => Err(anyhow::anyhow!("interrupted")),
    };
    up.stop().await;
    let report = report?;
    match options.json {
        true => println!("{}", serde_json::to_string(&report)?),
        false => print!("{report}"),
    }
    Ok(())
}

async fn start(folder: &Path) -> Result<AllInOne> {
    let anywhere = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let (mut master, mut relay) =
        (wavry_master::Settings::default(), wavry_relay::Settings::default());
    (master.listen, master.metrics_listen) = (anywhere, anywhere);
    (master.soft_kbps, master.hard_kbps) = (CAP_MBPS * 1000, CAP_MBPS * 1000);
    // The report gives the relay's counts as the stream's.
    master.evidence.probing = false;
    (relay.listen, relay.metrics_listen, relay.max_bandwidth_mbps) =
        (vec![anywhere], anywhere, CAP_MBPS);
    AllInOne::start(folder, master, relay).await
}

async fn perform(up: &AllInOne, folder: &Path, source: Source) -> Result<Report> {
    eprintln!("Registering a user, and logging in two devices.");
    let (url, credentials) =
        (up.master.local_url(), Credentials::new("demo@example.com", Secret::random()));
    Client::register(&url, &credentials, "demo", Some(up.master.invite().await?)).await?;
    let client = Client::login(&url, &credentials, Device::generate("client"))
        .await?
        .with_options(wavry_client::Options::relay_only());
    let host = Client::login(&url, &credentials, Device::generate("host")).await?;
    client.approve_device(host.device().id()).await?;
    let listener = host.host(HOST_NAME).await?;
    let mut demo = Demo {
        up,
        admin_token: files::read_secret(&folder.join("admin.token"))?,
        client,
        listener,
    };

    eprintln!("Streaming {source} through the relay.");
    let (receiver, sender) =
        tokio::try_join!(demo.client.connect(HOST_NAME), demo.listener.accept())?;
    let stream = transfer::run(source, sender, receiver).await?;
    let relayed_bytes =
        demo.counter_reaches("wavry_relay_bytes_forwarded_total", stream.bytes).await?;

    eprintln!("Trying a replayed packet, a forged lease and a revocation.");
    Ok(Report { stream, relayed_bytes, guards: guards::run(&mut demo).await? })
}

impl Demo<'_> {
    /// One of the relay's own metrics.
    async fn counter(&self, series: &str) -> Result<u64> {
        let value = monitor::sample(&self.up.relay.metrics().await, series);
        Ok(value.with_context(|| format!("the relay has no metric {series}"))? as u64)
    }

    /// The metric's value, once it is at least `least`.
    async fn counter_reaches(&self, series: &str, least: u64) -> Result<u64> {
        let began = std::time::Instant::now();
        loop {
            match self.counter(series).await? {
                value if value >= least => return Ok(value),
                value if began.elapsed() > TIMEOUT => {
                    bail!("{series} is {value}, and should have reached {least}")
                }
                _ => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        }
    }
}
