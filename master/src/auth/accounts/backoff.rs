//! How a run of failures becomes a wait.

use std::time::Duration;

use wavry_protocol::Timestamp;

use crate::base::clock::DAY;
use crate::base::settings::AccountSettings;

/// What is remembered of one party's failures.
#[derive(Debug, Clone, Copy)]
pub(super) struct Failures {
    pub(super) failures: u64,
    pub(super) locked_until: Timestamp,
    pub(super) expires_at: Timestamp,
}

/// Whose failures are counted together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    /// One account's, from one place.
    Place,
    /// One account's, from many.
    Account,
    /// One address's, at any account.
    Address,
}

impl Rule {
    /// The record after one more failure.
    pub(super) fn count_failure(
        self,
        before: Option<Failures>,
        settings: &AccountSettings,
        now: Timestamp,
    ) -> Failures {
        let secs = |secs: u32| Duration::from_secs(secs.into());
        let failures = before.map_or(0, |before| before.failures) + 1;
        let threshold = match self {
            Self::Place => settings.lockout_failures,
            Self::Account => settings.lockout_account_failures,
            Self::Address => settings.address_ban_failures,
        };
        let ban_ends = now + secs(settings.address_ban_secs);
        // Not `now`, which is still to come for a replica whose clock is behind.
        let unlocked = Timestamp::from_millis(0);
        let (locked_until, expires_at) = match (self, failures.checked_sub(threshold.into())) {
            // A fixed window, or the slips of everyone behind one router would add up for ever.
            (Self::Address, None) => (unlocked, before.map_or(ban_ends, |it| it.expires_at)),
            (Self::Address, Some(_)) => (ban_ends, ban_ends),
            (_, None) => (unlocked, now + DAY),
            (_, Some(doublings)) => {
                let wait = settings.lockout_first_secs.saturating_mul(1 << doublings.min(31));
                (now + secs(wait.min(settings.lockout_max_secs)), now + DAY)
            }
        };
        Failures { failures, locked_until, expires_at }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_its_ceiling() {
        let (settings, now) =
            (crate::base::settings::Settings::default().accounts, Timestamp::from_millis(1));
        let mut record = None;
        let mut fail = || {
            let next = Rule::Place.count_failure(record, &settings, now);
            record.insert(next).locked_until.since(now).as_secs()
        };
        let waits = [(); 100].map(|()| fail());
        assert_eq!(waits[..12], [0, 0, 0, 0, 30, 60, 120, 240, 480, 960, 1920, 3600]);
        assert_eq!(waits[99], 3600);
    }
}
