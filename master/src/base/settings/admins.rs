//! What can be set about admins.

use clap::{Args, value_parser};

/// How long admins' tokens and sessions last.
#[derive(Debug, Clone, Args)]
#[group(skip)]
pub struct AdminSettings {
    /// How long an admin's token lasts, unless a shorter life is asked for
    #[arg(long, value_name = "N", default_value_t = 365 * 86_400)]
    #[arg(value_parser = value_parser!(u64).range(3600..=5 * 365 * 86_400))]
    pub admin_token_life_secs: u64,

    /// How long an admin's session lasts, and so how often a second factor is asked for
    #[arg(long, value_name = "N", default_value_t = 3600)]
    #[arg(value_parser = value_parser!(u64).range(300..=86_400))]
    pub admin_session_life_secs: u64,
}
