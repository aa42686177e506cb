//! Everything that an operator can set.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{ArgAction, Args, value_parser};
use wavry_link::MasterUrl;
use wavry_protocol::PublicKey;
use wavry_service::{files, settings};

use crate::engine::Limits;
use crate::net::Features;

pub(crate) const MAX_ADDRESSES: usize = 8;
const MAX_LISTEN: usize = 64;
const LIMITS: &str = "Limits";
const UPDATES: &str = "Updates";
const FAST_PATH: &str = "Fast path";

/// A relay's settings. Start from [`Settings::default`], and set `master` or `lease_keys`.
#[derive(Debug, Clone, Args)]
#[non_exhaustive]
pub struct Settings {
    /// The folder for the relay's keys and saved state [default: wavry-relay in the user's data folder]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// A UDP address to serve; may be repeated. The default takes IPv4 and IPv6
    #[arg(long, value_name = "ADDR", value_delimiter = ',', default_value = "[::]:7444")]
    pub listen: Vec<SocketAddr>,

    /// Where peers reach this relay, if not where it listens; may be repeated
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = host_and_port)]
    pub advertise: Vec<String>,

    /// A TCP address to serve, for peers whose network blocks UDP; may be repeated
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    pub tcp_listen: Vec<SocketAddr>,

    /// Where peers reach this relay over TCP, if not at its own TCP ports on its advertised hosts; may be repeated
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = host_and_port)]
    pub tcp_advertise: Vec<String>,

    /// Whether the master passes its own port's connections to [`Relay::upgrades`](crate::Relay::upgrades).
    #[arg(skip)]
    pub tcp_at_master: bool,

    /// The address for /metrics, /healthz, /readyz and /status
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9744")]
    pub metrics_listen: SocketAddr,

    /// The master to register with
    #[arg(long, value_name = "URL")]
    pub master: Option<MasterUrl>,

    /// The master's root key [default: from the enrolment token, else as first seen]
    #[arg(long, value_name = "KEY")]
    pub root_key: Option<PublicKey>,

    /// A file that holds an admin's enrolment token
    #[arg(long, value_name = "FILE")]
    pub enroll_token_file: Option<PathBuf>,

    /// Accept this version of the master's operator agreement; see `wavry-relay agreement`
    #[arg(long, value_name = "VERSION", value_parser = agreement_version)]
    pub accept_agreement: Option<String>,

    /// Where this relay is, for the master
    #[arg(long, value_name = "NAME", value_parser = region)]
    pub region: Option<String>,

    /// Run with no master, and honour leases signed by this key (k4.public.…); may be repeated
    #[arg(long = "lease-key", value_name = "KEY", value_delimiter = ',')]
    pub lease_keys: Vec<PublicKey>,

    /// With --lease-key: a file of revoked session ids, lease ids and key ids, one on each line
    #[arg(long, value_name = "FILE")]
    pub revocations_file: Option<PathBuf>,

    /// How long sessions may go on after SIGTERM
    #[arg(long, value_name = "SECS", default_value_t = 25, value_parser = value_parser!(u64).range(..=3600))]
    pub drain_secs: u64,

    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: tracing::Level,

    /// A release manifest, from which the relay updates itself
    #[arg(long, help_heading = UPDATES, value_name = "URL")]
    pub update_url: Option<MasterUrl>,

    /// A key that signs releases (k4.public.…); may be repeated
    #[arg(long = "release-key", help_heading = UPDATES, value_name = "KEY", value_delimiter = ',')]
    pub release_keys: Vec<PublicKey>,

    /// The mean time between looks at the manifest
    #[arg(long, help_heading = UPDATES, value_name = "SECS", default_value_t = 3600, value_parser = value_parser!(u64).range(1..=604_800))]
    pub update_interval_secs: u64,

    /// How long a new release has to become ready
    #[arg(long, help_heading = UPDATES, value_name = "SECS", default_value_t = 30, value_parser = value_parser!(u64).range(1..=600))]
    pub update_ready_secs: u64,

    /// Sessions at once
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000_000))]
    pub max_sessions: u32,

    /// Mbit/s forwarded, all sessions together
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=4_000_000))]
    pub max_bandwidth_mbps: u32,

    /// How far this clock may be from the issuer's
    #[arg(long, help_heading = LIMITS, value_name = "SECS", default_value_t = 30, value_parser = value_parser!(u64).range(10..=60))]
    pub clock_skew_secs: u64,

    /// Packets a second answered for an unbound address; a subnet gets ten times this
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    pub source_packets_per_sec: u32,

    /// The same limit, in bytes a second
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 10_000_000, value_parser = value_parser!(u32).range(1500..))]
    pub source_bytes_per_sec: u32,

    /// Invalid leases a minute before an address is served last
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    pub source_invalid_per_min: u32,

    /// Invalid leases a minute before a /24 or /48 is blocked
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 500, value_parser = value_parser!(u32).range(1..))]
    pub subnet_invalid_per_min: u32,

    /// How long a blocked subnet can start no session
    #[arg(long, help_heading = LIMITS, value_name = "SECS", default_value_t = 600, value_parser = value_parser!(u64).range(..=86_400))]
    pub subnet_block_secs: u64,

    /// Accepted presentations a minute for each peer, renewals aside
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    pub peer_presentations_per_min: u32,

    /// Cookies a second in answer to tagged packets, for the whole relay
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = 20_000, value_parser = value_parser!(u32).range(1..))]
    pub cookies_per_sec: u32,

    /// Forwarding threads [default: one for each core, at most 16]
    #[arg(long, help_heading = FAST_PATH, value_name = "N", value_parser = value_parser!(u32).range(1..=256))]
    pub workers: Option<u32>,

    /// Each socket's receive and send buffer
    #[arg(long, help_heading = FAST_PATH, value_name = "KIB", default_value_t = 4096, value_parser = value_parser!(u32).range(4..=524_288))]
    pub socket_buffer_kib: u32,

    /// Use recvmmsg and sendmmsg; without them there is no GRO or GSO
    #[arg(long, help_heading = FAST_PATH, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub batching: bool,

    /// Let the kernel coalesce received packets
    #[arg(long, help_heading = FAST_PATH, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub gro: bool,

    /// Send one destination's packets in one call
    #[arg(long, help_heading = FAST_PATH, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub gso: bool,
}

impl Default for Settings {
    fn default() -> Self {
        settings::defaults()
    }
}

impl Settings {
    /// The data folder, given or by default.
    pub fn data_dir(&self) -> Result<PathBuf> {
        self.data_dir.clone().map_or_else(|| files::default_data_dir("wavry-relay"), Ok)
    }

    pub(crate) fn check_values(&self) -> Result<()> {
        match (&self.master, self.lease_keys.is_empty()) {
            (None, true) => bail!("give --master URL, or --lease-key KEY to run without a master"),
            (Some(_), false) => bail!("give --master or --lease-key, not both"),
            (Some(_), true) => ensure!(
                self.revocations_file.is_none(),
                "--revocations-file goes with --lease-key; a master sends its own"
            ),
            (None, false) => ensure!(
                self.root_key.is_none() && self.enroll_token_file.is_none(),
                "--root-key and --enroll-token-file go with --master"
            ),
        }
        ensure!(
            self.update_url.is_some() != self.release_keys.is_empty(),
            "updates need both --update-url and --release-key"
        );
        ensure!(
            (1..=MAX_LISTEN).contains(&self.listen.len()),
            "`listen` takes 1 to {MAX_LISTEN} addresses"
        );
        ensure!(
            self.advertise.len() <= MAX_ADDRESSES,
            "`advertise` takes at most {MAX_ADDRESSES} addresses"
        );
        ensure!(
            self.tcp_listen.len().max(self.tcp_advertise.len()) <= MAX_ADDRESSES,
            "`tcp_listen` and `tcp_advertise` each take at most {MAX_ADDRESSES} addresses"
        );
        ensure!(
            self.tcp_advertise.is_empty() || !self.tcp_listen.is_empty(),
            "--tcp-advertise goes with --tcp-listen"
        );
        let divisors = [
            self.max_bandwidth_mbps,
            self.source_packets_per_sec,
            self.source_bytes_per_sec,
            self.cookies_per_sec,
        ];
        ensure!(
            !divisors.contains(&0) && self.workers != Some(0),
            "no rate, and no number of workers, may be zero"
        );
        Ok(())
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits {
            max_sessions: self.max_sessions,
            bandwidth_kbps: self.max_bandwidth_mbps.saturating_mul(1000),
            skew: Duration::from_secs(self.clock_skew_secs),
            source_packets: self.source_packets_per_sec,
            source_bytes: self.source_bytes_per_sec,
            source_invalid: self.source_invalid_per_min,
            subnet_invalid: self.subnet_invalid_per_min,
            subnet_block: Duration::from_secs(self.subnet_block_secs),
            peer_presentations: self.peer_presentations_per_min,
            cookies: self.cookies_per_sec,
        }
    }

    pub(crate) fn features(&self) -> Features {
        Features { batching: self.batching, gro: self.gro, gso: self.gso }
    }

    pub(crate) fn worker_count(&self) -> u32 {
        self.workers.unwrap_or_else(|| {
            std::thread::available_parallelism().map_or(1, |cores| cores.get().min(16) as u32)
        })
    }

    /// Puts back the settings that a running relay cannot change, and names those that differed.
    pub(crate) fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let mut changed = Vec::new();
        macro_rules! keep {
            ($($field:ident),*) => {$(
                if self.$field != running.$field {
                    self.$field.clone_from(&running.$field);
                    changed.push(stringify!($field));
                }
            )*};
        }
        keep!(data_dir, listen, metrics_listen, master, root_key, enroll_token_file, log_level);
        keep!(tcp_listen, tcp_at_master, workers, socket_buffer_kib, batching, gro, gso);
        keep!(update_url, release_keys, update_interval_secs, update_ready_secs);
        changed
    }
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let is_name = |host: &str| {
        host.len() <= 253 && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-.".contains(&b))
    };
    let usable = match (text.parse::<SocketAddr>(), text.rsplit_once(':')) {
        (Ok(address), _) => address.port() != 0 && !address.ip().is_unspecified(),
        (_, Some((host, port))) => is_name(host) && port.parse().is_ok_and(|port: u16| port != 0),
        _ => false,
    };
    usable
        .then(|| text.to_owned())
        .ok_or("expected HOST:PORT, [IPV6]:PORT, or :PORT for the address that the master sees")
}

fn agreement_version(text: &str) -> Result<String, &'static str> {
    (text.len() == 32 && text.bytes().all(|b| b.is_ascii_hexdigit()))
        .then(|| text.to_ascii_lowercase())
        .ok_or("expected the 32 hexadecimal digits that `wavry-relay agreement` prints")
}

fn region(text: &str) -> Result<String, &'static str> {
    let usable = (1..=32).contains(&text.len())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    usable
        .then(|| text.to_ascii_lowercase())
        .ok_or("expected up to 32 letters, digits and hyphens, such as eu-west")
}
