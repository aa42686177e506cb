//! What an admin can set.
//!
//! Ranges are checked by the flags' parsers. A program that fills in the fields itself may go
//! outside them.

mod accounts;
mod admins;
mod fleet;
mod health;
mod keys;
mod notify;
mod parse;
mod risk;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Args, ValueEnum, value_parser};
use ipnet::IpNet;
use wavry_link::MasterUrl;
use wavry_protocol::{Kbps, Secret, WindowSize};

pub use self::accounts::AccountSettings;
pub use self::admins::AdminSettings;
pub use self::fleet::FleetSettings;
pub use self::health::EvidenceSettings;
pub use self::keys::KeySettings;
pub use self::notify::CourierSettings;
use self::parse::positive;
pub use self::risk::RiskSettings;

/// The master's settings.
#[derive(Debug, Clone, Args)]
#[group(skip)]
pub struct Settings {
    /// The folder for keys and the database [default: wavry-master in the user's data folder]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// A PostgreSQL URL, for several replicas [default: SQLite in the data folder]
    #[arg(long, value_name = "URL")]
    pub database_url: Option<Secret>,

    /// A file that holds the password for the PostgreSQL URL
    #[arg(long, value_name = "FILE")]
    pub database_password_file: Option<PathBuf>,

    /// Where to serve the API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7443")]
    pub listen: SocketAddr,

    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9743")]
    pub metrics_listen: SocketAddr,

    /// The URL by which users reach the master, if it is not the listen address
    #[arg(long, value_name = "URL")]
    pub public_url: Option<MasterUrl>,

    /// Who may make an account
    #[arg(long, value_enum, default_value_t = Registration::Invite)]
    pub registration: Registration,

    /// What becomes of a request that lacks its device's signature
    #[arg(long, value_enum, default_value_t = Signatures::Required)]
    pub signatures: Signatures,

    /// A text file of terms that volunteer relays must accept, read again on SIGHUP
    #[arg(long, value_name = "FILE")]
    pub operator_agreement: Option<PathBuf>,

    /// Addresses or networks of proxies that end TLS and set X-Forwarded-For
    #[arg(long, value_name = "NET", value_delimiter = ',', value_parser = parse::network)]
    pub trusted_proxies: Vec<IpNet>,

    /// A certificate chain in PEM, read again on SIGHUP
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's private key in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// The least severe messages to log: error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: tracing::Level,

    /// How long a lease lasts
    #[arg(long, value_name = "N", default_value_t = 300)]
    #[arg(value_parser = value_parser!(u64).range(60..=900))]
    pub lease_life_secs: u64,

    /// The relay's replay window, in packets
    #[arg(long, value_name = "N", default_value_t = WindowSize::DEFAULT.get())]
    #[arg(value_parser = value_parser!(u16).range(64..=1024))]
    pub seq_window: u16,

    /// The rate past which a relay notes a session
    #[arg(long, value_name = "N", default_value_t = Kbps::DEFAULT_SOFT.get())]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub soft_kbps: u32,

    /// The rate past which a relay drops a session's packets
    #[arg(long, value_name = "N", default_value_t = Kbps::DEFAULT_HARD.get())]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub hard_kbps: u32,

    /// The highest rate that a client may ask for [default: twice hard-kbps]
    #[arg(long, value_name = "N", value_parser = positive())]
    pub max_kbps: Option<u32>,

    /// How long a client waits for a host's consent
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = value_parser!(u64).range(1..=25))]
    pub consent_timeout_secs: u64,

    /// How long an access token lasts
    #[arg(long, value_name = "N", default_value_t = 3600)]
    #[arg(value_parser = value_parser!(u64).range(900..=86_400))]
    pub access_token_life_secs: u64,

    /// How long a login lasts after its latest refresh
    #[arg(long, value_name = "N", default_value_t = 30 * 86_400)]
    #[arg(value_parser = value_parser!(u64).range(86_400..=365 * 86_400))]
    pub refresh_token_life_secs: u64,

    /// How long a relay's token lasts
    #[arg(long, value_name = "N", default_value_t = 86_400)]
    #[arg(value_parser = value_parser!(u64).range(3600..=7 * 86_400))]
    pub relay_token_life_secs: u64,

    /// How long a relay has to sign its challenge
    #[arg(long, value_name = "N", default_value_t = 60)]
    #[arg(value_parser = value_parser!(u64).range(30..=300))]
    pub challenge_life_secs: u64,

    /// How often relays report
    #[arg(long, value_name = "N", default_value_t = 30)]
    #[arg(value_parser = value_parser!(u64).range(1..=300))]
    pub heartbeat_interval_secs: u64,

    /// How often WebSockets are pinged; one that misses two pings is dropped
    #[arg(long, value_name = "N", default_value_t = 25)]
    #[arg(value_parser = value_parser!(u64).range(1..=25))]
    pub ping_interval_secs: u64,

    /// How long a connection may idle, or take over a handshake, a request's headers or its body
    #[arg(long, value_name = "N", default_value_t = 15)]
    #[arg(value_parser = value_parser!(u64).range(10..=120))]
    pub read_timeout_secs: u64,

    /// Open connections, of which nine in ten may be WebSockets
    #[arg(long, value_name = "N", default_value_t = 16_384, value_parser = positive())]
    pub max_connections: u32,

    /// Open connections from one address that is not a trusted proxy
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = positive())]
    pub max_connections_per_address: u32,

    /// Sessions with an unexpired lease that one user may have asked for
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = positive())]
    pub max_sessions_per_user: u32,

    /// How often callers may call.
    #[command(flatten)]
    pub limits: RateLimits,

    /// Passwords, lockout and how long records are kept.
    #[command(flatten)]
    pub accounts: AccountSettings,

    /// When the second factor is asked for again.
    #[command(flatten)]
    pub risk: RiskSettings,

    /// Mail and SMS.
    #[command(flatten)]
    pub couriers: CourierSettings,

    /// How long admins' tokens and sessions last.
    #[command(flatten)]
    pub admins: AdminSettings,

    /// How relays are scored, trusted and chosen.
    #[command(flatten)]
    pub fleet: FleetSettings,

    /// Where keys are kept, and when they rotate.
    #[command(flatten)]
    pub keys: KeySettings,

    /// Probes, synthetic sessions and feedback.
    #[command(flatten)]
    pub evidence: EvidenceSettings,
}

/// How often callers may call. An IPv6 /64 counts as one address.
#[derive(Debug, Clone, PartialEq, Eq, Args)]
#[group(skip)]
pub struct RateLimits {
    /// Registrations and password checks per address, and second-factor codes per user
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = positive())]
    pub auth_per_minute: u32,

    /// New sessions per user
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = positive())]
    pub leases_per_minute: u32,

    /// Attempts to share a host, per user
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = positive())]
    pub shares_per_minute: u32,

    /// Renewals per session, beyond those that the lease's life calls for
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = positive())]
    pub renewals_per_minute: u32,

    /// Other calls per user
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = positive())]
    pub api_per_minute: u32,

    /// Signed requests per device, renewals included
    #[arg(long, value_name = "N", default_value_t = 6000, value_parser = positive())]
    pub signed_per_minute: u32,

    /// Calls with no good token per address
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = positive())]
    pub unauthenticated_per_minute: u32,

    /// Calls per relay, and relays' calls with no token per address
    #[arg(long, value_name = "N", default_value_t = 120, value_parser = positive())]
    pub relay_calls_per_minute: u32,

    /// New volunteer relays per address; 0 admits enrolled relays only
    #[arg(long, value_name = "N", default_value_t = 2)]
    pub relay_registrations_per_day: u32,
}

/// Who may make an account.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Registration {
    /// Those who hold an invitation
    Invite,
    /// Anyone who can reach the master
    Open,
}

impl Default for Settings {
    fn default() -> Self {
        wavry_service::settings::defaults()
    }
}

impl Settings {
    pub(crate) fn folder(&self) -> anyhow::Result<PathBuf> {
        self.data_dir
            .clone()
            .map_or_else(|| wavry_service::files::default_data_dir("wavry-master"), Ok)
    }

    pub(crate) fn trusts(&self, proxy: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&proxy))
    }
}

/// What becomes of a request that lacks the signature that it should have.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Signatures {
    /// It is served
    Optional,
    /// It is served, counted and logged
    Warn,
    /// It is refused
    Required,
}
