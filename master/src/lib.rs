//! Wavry's control plane. The master knows accounts and relays, asks a host whether it will take a
//! client, and signs the lease that lets the two meet at a relay. `docs/master.md` is its manual.
//!
//! This library serves the workspace's own binaries. Its interface is not stable.
//!
//! Each domain (`accounts`, `admin`, `devices`, `fleet`, `keys`, `leases`, `shares`,
//! `signalling`, `switches`) holds its own routes, rules and queries. They share the database, the
//! audit trail and the bus.

mod accounts;
mod admin;
mod app;
mod audit;
mod batcher;
mod bus;
mod clock;
mod commands;
mod couriers;
mod dashboard;
mod db;
mod devices;
mod evidence;
mod fleet;
mod http;
mod jobs;
mod keys;
mod latency;
mod leases;
mod limits;
mod master;
mod metrics;
mod names;
mod overview;
mod recovery;
mod replicas;
mod ring;
mod settings;
mod shares;
mod signalling;
mod signatures;
mod steadiness;
mod step_up;
mod sweep;
mod switches;
mod tallies;
mod vouchers;

pub use accounts::AccountSettings;
pub use admin::AdminSettings;
pub use clock::Clock;
pub use commands::Command;
pub use couriers::CourierSettings;
pub use evidence::EvidenceSettings;
pub use fleet::FleetSettings;
pub use keys::KeySettings;
pub use master::Master;
pub use settings::{RateLimits, Registration, Settings};
pub use signatures::Signatures;
pub use step_up::RiskSettings;
