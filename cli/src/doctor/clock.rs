//! Judging clocks against the master's.

use std::time::Duration;

use wavry_protocol::Timestamp;
use wavry_protocol::api::SampledRelay;

use super::check::{Check, Name::Clock};

const OWN_WARNING_MS: u64 = 10_000;
const OWN_FAILURE_MS: u64 = 120_000;
/// What a relay allows for by default.
const RELAY_FAILURE_MS: u64 = 30_000;

/// The master read its clock between `sent` and `answered` and rounded it down, so only what lies
/// outside that span is surely an offset.
pub(super) fn own(sent: Timestamp, master: Option<Timestamp>, answered: Timestamp) -> Check {
    let Some(master) = master else {
        return Clock.skipped("the master's answer gave no time");
    };
    let ahead = sent.since(master + Duration::from_secs(1)).as_millis() as i64
        - master.since(answered).as_millis() as i64;
    let check = match ahead.unsigned_abs() {
        ..OWN_WARNING_MS => Clock.ok("this machine's clock agrees with the master's"),
        off => Clock.fault(
            off >= OWN_FAILURE_MS,
            format!("this machine's clock is {}", offset(ahead)),
            "turn on NTP (`timedatectl set-ntp true`); if this clock is right, tell the master's \
             admin, since certificates and second-factor codes go by the time",
        ),
    };
    check.with("ahead_ms", ahead)
}

/// `None` if there is nothing to say. A relay that takes no sessions can spoil none.
pub(super) fn of_relay(relay: &SampledRelay) -> Option<Check> {
    let ahead = relay.clock_ahead_ms.filter(|_| relay.clock_is_off())?;
    let (serves, is_fatal) = (!relay.addresses.is_empty(), ahead.unsigned_abs() > RELAY_FAILURE_MS);
    let effect = match (serves, is_fatal) {
        (false, _) => "and it takes no sessions",
        (true, true) => "so it may refuse leases or cut them short",
        (true, false) => "which it allows for by default",
    };
    let detail = format!("the clock of relay {} is {}, {effect}", relay.relay_id, offset(ahead));
    let advice = "ask the master's admin to have NTP turned on, at the relay and at the master";
    let check = Clock.fault(serves && is_fatal, detail, advice);
    Some(check.with("relay_id", relay.relay_id).with("ahead_ms", ahead))
}

fn offset(ahead_ms: i64) -> String {
    let side = if ahead_ms > 0 { "ahead of" } else { "behind" };
    format!("{} s {side} the master's", (ahead_ms.unsigned_abs() + 500) / 1000)
}

#[cfg(test)]
mod tests {
    use wavry_protocol::RelayId;

    use super::super::check::Verdict::*;
    use super::*;

    #[test]
    fn a_slow_answer_is_not_taken_for_a_wrong_clock() {
        let at = |seconds: i64| Timestamp::from_millis(seconds * 1000);
        let judge = |master| own(at(1000), Some(at(master)), at(1030));
        assert_eq!([1000, 1030, 980, 1330].map(|it| judge(it).result), [Ok, Ok, Warning, Failed]);
        assert!(judge(1330).detail.contains("300 s behind"));
    }

    #[test]
    fn a_relay_works_at_twenty_seconds_off_and_fails_at_five_minutes() {
        let judge = |ahead_ms| {
            let (relay_id, addresses) = (RelayId::from_bytes([1; 32]), vec![":1".into()]);
            let relay = SampledRelay { relay_id, addresses, clock_ahead_ms: Some(ahead_ms) };
            of_relay(&relay).map(|check| check.result)
        };
        assert_eq!(
            [900, 20_000, -300_000, i64::MIN].map(judge),
            [None, Some(Warning), Some(Failed), Some(Failed)]
        );
    }
}
