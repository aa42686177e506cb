//! Scoring a request.

use std::fmt;
use std::time::Duration;

use crate::base::clock::DAY;
use crate::base::settings::Settings;

/// What is known of the calling device. Of a login that names none, nothing is, so it counts as new.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct DeviceProfile {
    pub(super) age: Duration,
    /// How many operations it has made since it came in by recovery, if it did.
    pub(super) since_recovery: Option<u64>,
    pub(super) changed_address: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct RiskSignals {
    pub(super) device: DeviceProfile,
    /// The bandwidth asked for, if any is.
    pub(super) kbps: Option<u32>,
    pub(super) codes_saved: bool,
}

pub(super) struct Risk {
    score: u32,
    factors: Vec<&'static str>,
    pub(super) is_high: bool,
}

pub(super) fn assess(
    RiskSignals { device, kbps, codes_saved }: RiskSignals,
    settings: &Settings,
) -> Risk {
    let risk = &settings.risk;
    let is_new = device.age < DAY * risk.risk_new_device_days;
    let is_recent =
        device.since_recovery.is_some_and(|made| made < risk.risk_recovery_operations.into());
    let is_much = kbps.is_some_and(|kbps| kbps > risk.risk_high_kbps.unwrap_or(settings.hard_kbps));
    let (factors, weights): (Vec<_>, Vec<_>) = [
        ("new_device", is_new, risk.risk_new_device),
        ("recovered_device", device.since_recovery.is_some(), risk.risk_recovered_device),
        ("recent_recovery", is_recent, risk.risk_recent_recovery),
        ("changed_address", device.changed_address, risk.risk_changed_address),
        ("high_bandwidth", is_much, risk.risk_high_bandwidth),
        ("codes_not_saved", !codes_saved, risk.risk_codes_not_saved),
    ]
    .into_iter()
    .filter_map(|(name, holds, weight)| (holds && weight > 0).then_some((name, weight)))
    .unzip();
    let score = weights.into_iter().fold(0, u32::saturating_add);
    Risk { score, factors, is_high: score >= risk.risk_threshold }
}

impl fmt::Display for Risk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "score={} factors={}", self.score, self.factors.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTLED: DeviceProfile = DeviceProfile {
        age: Duration::from_secs(30 * 86_400),
        since_recovery: None,
        changed_address: false,
    };
    const CALM: RiskSignals = RiskSignals { device: SETTLED, kbps: Some(100), codes_saved: true };

    fn verdict(signals: RiskSignals, settings: &Settings) -> (u32, bool) {
        let risk = assess(signals, settings);
        (risk.score, risk.is_high)
    }

    #[test]
    fn a_newly_recovered_device_that_asks_for_much_scores_11_and_a_settled_one_0() {
        let device =
            DeviceProfile { age: 2 * DAY, since_recovery: Some(2), changed_address: false };
        let risky = RiskSignals { device, kbps: Some(200_000), codes_saved: false };
        assert_eq!(verdict(risky, &Settings::default()), (11, true));
        assert_eq!(verdict(CALM, &Settings::default()), (0, false));
    }

    #[test]
    fn each_factor_begins_at_its_boundary_and_so_does_the_threshold() {
        let settings = Settings::default();
        let of = |device| verdict(RiskSignals { device, ..CALM }, &settings);
        let nearly_a_week = 7 * DAY - Duration::from_millis(1);
        assert_eq!(of(DeviceProfile { age: 7 * DAY, ..SETTLED }), (0, false));
        assert_eq!(of(DeviceProfile { age: nearly_a_week, ..SETTLED }), (2, false));
        assert_eq!(
            of(DeviceProfile { age: nearly_a_week, changed_address: true, ..SETTLED }),
            (3, true)
        );
        assert_eq!(of(DeviceProfile { since_recovery: Some(4), ..SETTLED }), (5, true));
        assert_eq!(of(DeviceProfile { since_recovery: Some(5), ..SETTLED }), (2, false));
        for (more, score) in [(0, 0), (1, 2)] {
            let kbps = Some(settings.hard_kbps + more);
            assert_eq!(verdict(RiskSignals { kbps, ..CALM }, &settings).0, score);
        }
    }

    #[test]
    fn weights_parameters_and_the_threshold_are_the_settings() {
        let mut settings = Settings::default();
        let risk = &mut settings.risk;
        (risk.risk_new_device_days, risk.risk_recovery_operations, risk.risk_high_kbps) =
            (31, 10, Some(99));
        (risk.risk_new_device, risk.risk_recovered_device, risk.risk_recent_recovery) = (1, 2, 4);
        (risk.risk_changed_address, risk.risk_high_bandwidth, risk.risk_codes_not_saved) =
            (8, 16, 32);
        risk.risk_threshold = 64;
        let device = DeviceProfile { since_recovery: Some(9), changed_address: true, ..SETTLED };
        assert_eq!(
            verdict(RiskSignals { device, codes_saved: false, ..CALM }, &settings),
            (63, false)
        );
    }
}
