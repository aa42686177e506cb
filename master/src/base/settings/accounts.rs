//! Settings for passwords, lockout and how long records are kept.

use clap::builder::RangedI64ValueParser;

use super::parse::within;

/// The settings of the master's accounts.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct AccountSettings {
    /// The memory that one Argon2id hash takes; a weaker hash is replaced at its next login
    #[arg(long, value_name = "N", default_value_t = 19_456, value_parser = within(19_456, 1 << 20))]
    pub argon2_memory_kib: u32,

    /// Argon2id's passes over that memory
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = within(2, 16))]
    pub argon2_passes: u32,

    /// Argon2id's lanes, among which that memory is divided
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = within(1, 16))]
    pub argon2_lanes: u32,

    /// Wrong passwords or codes for one account from one address, after which it must wait
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = within(1, 1_000_000))]
    pub lockout_failures: u32,

    /// Those for one account from all unfamiliar places together, after which they must wait
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = within(1, 1_000_000))]
    pub lockout_account_failures: u32,

    /// The first wait, which each further failure doubles
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = within(1, 3600))]
    pub lockout_first_secs: u32,

    /// The longest wait
    #[arg(long, value_name = "N", default_value_t = 3600, value_parser = within(1, 43_200))]
    pub lockout_max_secs: u32,

    /// Failures from one address within address-ban-secs, whatever the accounts, that ban it
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = within(1, 1_000_000))]
    pub address_ban_failures: u32,

    /// How long a banned address may not log in
    #[arg(long, value_name = "N", default_value_t = 3600, value_parser = within(60, 43_200))]
    pub address_ban_secs: u32,

    /// Whether a new login works only with the User-Agent header that began it
    #[arg(long, value_name = "BOOL", default_value_t = false, action = clap::ArgAction::Set)]
    pub bind_user_agent: bool,

    /// How long audit records of logins and accounts are kept
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = days())]
    pub auth_retention_days: u32,

    /// How long audit records of sessions, and users' session history, are kept
    #[arg(long, value_name = "N", default_value_t = 90, value_parser = days())]
    pub session_retention_days: u32,

    /// How long audit records of relays are kept
    #[arg(long, value_name = "N", default_value_t = 365, value_parser = days())]
    pub relay_retention_days: u32,

    /// How long audit records of admins' actions are kept
    #[arg(long, value_name = "N", default_value_t = 365, value_parser = days())]
    pub admin_retention_days: u32,

    /// How long audit records of security incidents are kept
    #[arg(long, value_name = "N", default_value_t = 365, value_parser = days())]
    pub incident_retention_days: u32,

    /// How long an audit record keeps the keyed hash of its caller's address
    #[arg(long, value_name = "N", default_value_t = 24, value_parser = within(1, 8760))]
    pub address_retention_hours: u32,
}

fn days() -> RangedI64ValueParser<u32> {
    within(1, 3650)
}
