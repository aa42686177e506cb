//! Settings for step-up.

use clap::builder::RangedI64ValueParser;

use super::parse::within;

/// When a user who is logged in must give the second factor again.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct RiskSettings {
    /// The score from which a user who has a second factor must give it
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = within(0, 1000))]
    pub risk_threshold: u32,

    /// How long a login that has given it is not asked again
    #[arg(long, value_name = "N", default_value_t = 4 * 3600, value_parser = within(60, 30 * 86_400))]
    pub step_up_life_secs: u32,

    /// The weight of a device that first logged in less than risk-new-device-days ago
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = weight())]
    pub risk_new_device: u32,

    /// How long a device is new
    #[arg(long, value_name = "N", default_value_t = 7, value_parser = within(0, 3650))]
    pub risk_new_device_days: u32,

    /// The weight of a device that came in by recovery
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = weight())]
    pub risk_recovered_device: u32,

    /// The further weight of its first risk-recovery-operations
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = weight())]
    pub risk_recent_recovery: u32,

    /// For how many operations a recovery is recent
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = within(0, 1_000_000))]
    pub risk_recovery_operations: u32,

    /// The weight of an address other than the device's last
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = weight())]
    pub risk_changed_address: u32,

    /// The weight of asking for more than risk-high-kbps
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = weight())]
    pub risk_high_bandwidth: u32,

    /// The rate above which a request is high [default: hard-kbps]
    #[arg(long, value_name = "N")]
    pub risk_high_kbps: Option<u32>,

    /// The weight of having no recovery codes that are confirmed as saved
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = weight())]
    pub risk_codes_not_saved: u32,
}

fn weight() -> RangedI64ValueParser<u32> {
    within(0, 100)
}
