//! The keys that encrypt tokens, and their rotation.

use pasetors::keys::SymmetricKey;
use pasetors::version4::V4;
use serde::{Deserialize, Serialize};
use wavry_protocol::{Timestamp, random_bytes};

use super::schedule::{KeyError, Schedule};
use super::sealing;
use crate::base::clock::DAY;

const MAX_RETIRED: usize = 64;

/// The encryption key, and those before it whose tokens may still be in use.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TokenKeys {
    pub(crate) current: TokenKey,
    /// Each with the end of its overlap.
    pub(crate) retired: Vec<(TokenKey, Timestamp)>,
    /// When every earlier token was last made worthless.
    pub(crate) reset_at: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TokenKey {
    /// Its tokens' footer.
    pub(crate) id: String,
    pub(crate) since: Timestamp,
    key: sealing::SymmetricKey,
}

impl TokenKey {
    fn generate(since: Timestamp) -> Self {
        Self { id: hex::encode(random_bytes::<8>()), since, key: sealing::SymmetricKey::generate() }
    }

    pub(super) fn paseto(&self) -> SymmetricKey<V4> {
        SymmetricKey::from(self.key.expose()).expect("only the length is checked")
    }
}

impl TokenKeys {
    pub(crate) fn new(now: Timestamp) -> Self {
        Self { current: TokenKey::generate(now), retired: Vec::new(), reset_at: now }
    }

    pub(crate) fn rotate(&mut self, schedule: Schedule, now: Timestamp) -> Result<(), KeyError> {
        if self.retired.len() >= MAX_RETIRED {
            return Err(KeyError::TooMany);
        }
        let old = std::mem::replace(&mut self.current, TokenKey::generate(now));
        self.retired.push((old, now + schedule.token_overlap));
        Ok(())
    }

    pub(super) fn is_due(&self, schedule: Schedule, now: Timestamp) -> bool {
        now >= self.current.since + schedule.period && self.retired.len() < MAX_RETIRED
    }

    /// Undoes what a clock that was ahead did to the schedule.
    pub(super) fn redate(&mut self, schedule: Schedule, now: Timestamp) {
        if self.current.since > now + DAY {
            self.current.since = now;
            for (_, until) in &mut self.retired {
                *until = (now + schedule.token_overlap).min(*until);
            }
        }
    }

    pub(super) fn has_spent(&self, now: Timestamp) -> bool {
        self.retired.iter().any(|&(_, until)| until <= now)
    }

    pub(super) fn drop_spent(&mut self, now: Timestamp) {
        self.retired.retain(|&(_, until)| now < until);
    }

    pub(super) fn find(&self, id: &[u8]) -> Option<&TokenKey> {
        let retired = self.retired.iter().map(|(key, _)| key);
        retired.chain([&self.current]).find(|key| key.id.as_bytes() == id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::settings::Settings;

    fn rotated_at(now: Timestamp) -> (TokenKeys, Schedule) {
        let (mut keys, schedule) = (TokenKeys::new(now), Schedule::new(&Settings::default()));
        keys.rotate(schedule, now).unwrap();
        (keys, schedule)
    }

    fn today() -> Timestamp {
        Timestamp::from_millis(1_900_000_000_000)
    }

    #[test]
    fn a_retired_key_is_kept_for_its_overlap_and_no_longer() {
        let (mut keys, schedule) = rotated_at(today());
        let (old, end) = (keys.retired[0].0.id.clone(), today() + schedule.token_overlap);
        for (now, is_spent) in [(end - DAY, false), (end, true)] {
            assert_eq!(keys.has_spent(now), is_spent);
            keys.drop_spent(now);
            assert_eq!(keys.find(old.as_bytes()).is_none(), is_spent);
        }
    }

    #[test]
    fn keys_from_over_a_day_ahead_are_dated_today() {
        for (ahead, since) in [(DAY, today() + DAY), (2 * DAY, today())] {
            let (mut keys, schedule) = rotated_at(today() + ahead);
            keys.redate(schedule, today());
            assert_eq!(keys.current.since, since);
            assert_eq!(keys.retired[0].1, since + schedule.token_overlap);
        }
    }

    #[test]
    fn with_no_room_for_a_retired_key_no_rotation_is_due_or_allowed() {
        let (mut keys, schedule) = rotated_at(today());
        while keys.is_due(schedule, today() + schedule.period) {
            keys.rotate(schedule, today()).unwrap();
        }
        assert_eq!(keys.retired.len(), MAX_RETIRED);
        assert_eq!(keys.rotate(schedule, today()), Err(KeyError::TooMany));
    }
}
