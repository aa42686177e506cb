//! Settings for relays' health checks.

use clap::{ArgAction, value_parser};

/// How the master finds out what relays do.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct EvidenceSettings {
    /// Send probes and synthetic sessions to relays; without them no volunteer is ever used
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub probing: bool,

    /// How often each relay is probed
    #[arg(long, value_name = "N", default_value_t = 60)]
    #[arg(value_parser = value_parser!(u32).range(1..=3600))]
    pub probe_interval_secs: u32,

    /// The mean time between synthetic sessions through each relay
    #[arg(long, value_name = "N", default_value_t = 300)]
    #[arg(value_parser = value_parser!(u32).range(1..=3600))]
    pub synthetic_interval_secs: u32,

    /// How many relays one replica may have synthetic sessions with at once
    #[arg(long, value_name = "N", default_value_t = 32)]
    #[arg(value_parser = value_parser!(u16).range(1..=1024))]
    pub max_synthetic_sessions: u16,

    /// How many of one account's reports on one relay count in a day
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u32).range(0..=100))]
    pub feedback_per_day: u32,
}
