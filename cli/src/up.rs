//! `wavry up`: a master and one trusted relay in one process.

use std::ffi::OsString;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{ArgAction, Args, Command, value_parser};
use wavry_master::Master;
use wavry_relay::Relay;
use wavry_service::settings::Source;
use wavry_service::signals::{Signal, Signals};
use wavry_service::{files, logging, systemd};

use crate::terminal::shell_word;

const RELAY_PORT: u16 = 7444;
const RELAY: &str = "The relay";
const REGISTRATION_TIMEOUT: Duration = Duration::from_secs(30);

/// All of the master's settings, and those of the relay that one box is likely to need.
#[derive(Args)]
#[group(skip)]
struct Settings {
    #[command(flatten)]
    master: wavry_master::Settings,

    /// The relay's UDP address [default: port 7444, as widely reachable as the master]
    #[arg(long, help_heading = RELAY, value_name = "ADDR", value_delimiter = ',')]
    relay_listen: Vec<SocketAddr>,

    /// Where peers reach the relay, if not at the master's host
    #[arg(long, help_heading = RELAY, value_name = "HOST:PORT", value_delimiter = ',')]
    advertise: Vec<String>,

    /// Serve the relay on the master's port too, for peers whose network blocks UDP
    #[arg(long, help_heading = RELAY, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    relay_tcp: bool,

    /// The relay's metrics address [default: 127.0.0.1:9744]
    #[arg(long, help_heading = RELAY, value_name = "ADDR")]
    relay_metrics_listen: Option<SocketAddr>,

    /// Sessions at once [default: 100]
    #[arg(long, help_heading = RELAY, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_sessions: Option<u32>,

    /// Mbit/s forwarded [default: 1000]
    #[arg(long, help_heading = RELAY, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_bandwidth_mbps: Option<u32>,
}

impl Settings {
    fn relay(&self) -> wavry_relay::Settings {
        let mut relay = wavry_relay::Settings::default();
        relay.listen.clone_from(&self.relay_listen);
        if relay.listen.is_empty() {
            let ip = self.master.listen.ip();
            let everywhere = ip.is_unspecified() || self.master.public_url.is_some();
            relay.listen.push(
                (if everywhere { Ipv6Addr::UNSPECIFIED.into() } else { ip }, RELAY_PORT).into(),
            );
        }
        relay.advertise.clone_from(&self.advertise);
        relay.tcp_at_master = self.relay_tcp;
        relay.metrics_listen = self.relay_metrics_listen.unwrap_or(relay.metrics_listen);
        relay.max_sessions = self.max_sessions.unwrap_or(relay.max_sessions);
        relay.max_bandwidth_mbps = self.max_bandwidth_mbps.unwrap_or(relay.max_bandwidth_mbps);
        relay
    }
}

/// A master, and a relay that it has enrolled.
pub(crate) struct AllInOne {
    pub(crate) master: Master,
    pub(crate) relay: Relay,
}

impl AllInOne {
    /// The master keeps its files in `folder`, and the relay in `folder/relay`.
    pub(crate) async fn start(
        folder: &Path,
        mut master: wavry_master::Settings,
        relay: wavry_relay::Settings,
    ) -> Result<Self> {
        master.data_dir = Some(folder.to_owned());
        let master = Master::start(master).await?;
        files::create_private_dir(&folder.join("relay"))?;
        let token_file = folder.join("relay/enroll.token");
        files::write_private(&token_file, master.enroll_token().await?.expose().as_bytes())?;
        let relay = Relay::start(enrolled(relay, folder, &master)).await;
        std::fs::remove_file(&token_file)
            .with_context(|| format!("cannot remove {}", token_file.display()))?;
        let relay = relay.context("the relay did not start")?;
        if relay.settings().tcp_at_master {
            master.serve_relay(relay.upgrades());
        }
        tokio::time::timeout(REGISTRATION_TIMEOUT, relay.registered())
            .await
            .context("the relay could not register with the master; the log says why")?;
        Ok(Self { master, relay })
    }

    async fn responsive(&self) {
        tokio::join!(self.master.responsive(), self.relay.responsive());
    }

    async fn summary(&self) -> String {
        format!("{}; {}", self.master.summary().await, self.relay.status().summary())
    }

    pub(crate) async fn stop(self) {
        self.relay.stop().await;
        self.master.shutdown().await;
    }
}

fn enrolled(
    mut relay: wavry_relay::Settings,
    folder: &Path,
    master: &Master,
) -> wavry_relay::Settings {
    relay.data_dir = Some(folder.join("relay"));
    relay.enroll_token_file = Some(folder.join("relay/enroll.token"));
    relay.master = Some(master.lasting_local_url());
    relay
}

fn source(name: &'static str, arguments: Vec<OsString>) -> Source<Settings> {
    let about = "Run a master and one trusted relay, with lasting state";
    Source::new(Command::new(name).about(about).no_binary_name(true), arguments)
}

pub(crate) fn grammar() -> Command {
    source("up", Vec::new()).into_command()
}

pub(crate) async fn run(arguments: Vec<OsString>) -> Result<()> {
    let source = source("wavry up", arguments);
    let (settings, _) = source.load()?;
    logging::init(settings.master.log_level);
    wavry_service::allow_open_files();
    let folder = settings
        .master
        .data_dir
        .clone()
        .map_or_else(|| files::default_data_dir("wavry-master"), Ok)?;
    wavry_service::clock::until_plausible().await;
    let mut signals = Signals::install()?;
    let mut up = AllInOne::start(&folder, settings.master.clone(), settings.relay()).await?;
    print_banner(&up, &settings).await?;
    systemd::ready("Serving");
    loop {
        let signal = tokio::select! {
            signal = signals.next() => signal,
            failure = up.relay.failure() => return Err(failure),
            never = systemd::watch(async || up.responsive().await, async || up.summary().await) => match never {},
        };
        match signal {
            Signal::Reload => systemd::reload(|| {
                let reloaded = source.load().and_then(|(mut settings, _)| {
                    let relay = enrolled(settings.relay(), &folder, &up.master);
                    settings.master.data_dir = Some(folder.clone());
                    up.master.reload(settings.master)?;
                    Ok(relay)
                });
                up.relay.reload(reloaded)
            }),
            Signal::Interrupt => {
                systemd::stopping(Duration::ZERO);
                break;
            }
            Signal::Terminate => {
                systemd::stopping(Duration::from_secs(up.relay.settings().drain_secs));
                tokio::select! {
                    () = up.relay.drain() => break,
                    () = signals.stop_requested() => break,
                    never = systemd::feed(async || up.responsive().await) => match never {},
                }
            }
        }
    }
    up.stop().await;
    Ok(())
}

async fn print_banner(up: &AllInOne, settings: &Settings) -> Result<()> {
    let url = up.master.url().to_string();
    let relay: Vec<_> = up.relay.local_addrs().iter().map(ToString::to_string).collect();
    let mut text = format!("The master is at {url} and the relay on UDP {}.\n", relay.join(", "));
    text +=
        &format!("Its dashboard is at {}; log in with admin.token.\n", up.master.dashboard_url());
    if settings.master.listen.ip().is_loopback() && settings.master.public_url.is_none() {
        text +=
            "Only this machine can reach the master; to change that, give --listen 0.0.0.0:7443.\n";
    }
    if !up.master.has_users().await? {
        let (url, invite) = (shell_word(&url), up.master.invite().await?);
        text += "Make the first account, with your own email and name:\n\n";
        text += &format!(
            "    wavry register --master {url} --invite {} --email you@example.com --username you\n",
            invite.expose()
        );
    }
    println!("{text}");
    Ok(())
}
