//! Settings for scoring and choosing relays.

use std::path::PathBuf;

use anyhow::ensure;

use super::parse::within;

const YEAR: i64 = 365 * 86_400;

/// How relays are scored, trusted and chosen.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct FleetSettings {
    /// An MMDB file that gives addresses' ASNs, read again on SIGHUP [default: subnets serve]
    #[arg(long, value_name = "FILE")]
    pub asn_database: Option<PathBuf>,

    /// Heartbeats that a relay must miss to be taken for dead
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = within(2, 100))]
    pub missed_heartbeats: u32,

    /// The time in which evidence about a relay loses half its weight
    #[arg(long, value_name = "N", default_value_t = 86_400, value_parser = within(60, YEAR))]
    pub score_half_life_secs: u32,

    /// The least time that a volunteer spends on probation
    #[arg(long, value_name = "N", default_value_t = 7 * 86_400, value_parser = within(0, YEAR))]
    pub probation_secs: u32,

    /// The good sessions that it must carry in that time
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = within(0, 1_000_000))]
    pub probation_sessions: u32,

    /// The score that it must then be over
    #[arg(long, value_name = "N", default_value_t = 80, value_parser = within(1, 99))]
    pub probation_score: u32,

    /// The most sessions, in percent, for all relays on probation while an active one has room
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = within(0, 100))]
    pub probation_share_percent: u32,

    /// The score under which a relay is degraded
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = within(1, 79))]
    pub degraded_score: u32,

    /// The score that a degraded relay must stay over to recover
    #[arg(long, value_name = "N", default_value_t = 70, value_parser = within(1, 99))]
    pub recovery_score: u32,

    /// How long it must stay there
    #[arg(long, value_name = "N", default_value_t = 86_400, value_parser = within(0, YEAR))]
    pub recovery_secs: u32,

    /// The score under which a relay is quarantined; with 0, only an admin quarantines
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = within(0, 78))]
    pub quarantine_score: u32,

    /// How long a quarantine lasts, unless an admin lifts it
    #[arg(long, value_name = "N", default_value_t = 7 * 86_400, value_parser = within(1, YEAR))]
    pub quarantine_secs: u32,

    /// The loss, in percent, over which a session is bad
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = within(0, 99))]
    pub bad_loss_percent: u32,

    /// The added delay or jitter over which a synthetic session is bad
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = within(1, 10_000))]
    pub bad_delay_ms: u32,

    /// The delay over which a synthetic session is bad and a probe earns nothing; a fifth of it
    /// earns full marks
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = within(5, 10_000))]
    pub bad_round_trip_ms: u32,

    /// The length of a session that earns full marks although the relay ended it
    #[arg(long, value_name = "N", default_value_t = 600, value_parser = within(1, 86_400))]
    pub full_session_secs: u32,

    /// Bad synthetic sessions, among the latest twice as many, that degrade a relay
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = within(1, 32))]
    pub bad_sessions_to_degrade: u32,

    /// Bad synthetic sessions, among the latest 64, that quarantine it
    #[arg(long, value_name = "N", default_value_t = 48, value_parser = within(1, 64))]
    pub bad_sessions_to_quarantine: u32,

    /// Time-outs in a row that make a relay unreachable; more cost it nothing
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = within(1, 100))]
    pub unreachable_after: u32,

    /// The share of relays, in percent, whose failing together is blamed on the master's network
    #[arg(long, value_name = "N", default_value_t = 33, value_parser = within(1, 100))]
    pub outage_percent: u32,

    /// The fewest relays that count as failing together
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = within(2, 10_000))]
    pub outage_relays: u32,

    /// Volunteers of one ASN, or else subnet, that compete for a session
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = within(1, 100))]
    pub candidates_per_network: u32,

    /// The most volunteers at one address that are not flagged
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = within(1, 10_000))]
    pub sybil_per_address: u32,

    /// The most in one /24 or /48
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = within(1, 10_000))]
    pub sybil_per_subnet: u32,

    /// The most in one ASN
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = within(1, 10_000))]
    pub sybil_per_asn: u32,

    /// The most in one ASN, or else /16 or /32, that register in one burst
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = within(1, 10_000))]
    pub sybil_per_burst: u32,

    /// The length of such a burst
    #[arg(long, value_name = "N", default_value_t = 3600, value_parser = within(1, YEAR))]
    pub sybil_burst_secs: u32,
}

impl FleetSettings {
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        ensure!(
            self.quarantine_score < self.degraded_score
                && self.degraded_score <= self.recovery_score.min(self.probation_score),
            "degraded_score must be over quarantine_score, and not over recovery_score or \
             probation_score"
        );
        ensure!(
            self.bad_sessions_to_degrade <= self.bad_sessions_to_quarantine,
            "bad_sessions_to_degrade must not be over bad_sessions_to_quarantine"
        );
        Ok(())
    }
}

impl Default for FleetSettings {
    fn default() -> Self {
        wavry_service::settings::defaults()
    }
}
