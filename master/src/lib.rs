//! Wavry's control plane. The master knows accounts and relays, asks a host whether it will take a
//! client, and signs the lease that lets the two meet at a relay.
//!
//! This library serves the workspace's own binaries. Its interface is not stable.
//!
//! It has eight layers, and each imports only from those before it: `base`, `platform`, `auth`,
//! `fleet`, `sessions`, `workflows`, `ops`, `server`. `docs/develop/architecture.md` describes them.

mod auth;
mod base;
mod fleet;
mod ops;
mod platform;
mod server;
mod sessions;
mod workflows;

pub use self::base::clock::Clock;
pub use self::base::settings::{
    AccountSettings, AdminSettings, CourierSettings, EvidenceSettings, FleetSettings, KeySettings,
    RateLimits, Registration, RiskSettings, Settings, Signatures,
};
pub use self::server::commands::Command;
pub use self::server::master::Master;
