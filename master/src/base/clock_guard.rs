//! Doubting a clock that has jumped forward.
//!
//! One that is wrongly a year ahead would cost the audit trail, and every key that an absent root
//! key has signed. So a jump must last for an hour before anything is thrown away for it.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tracing::warn;
use wavry_protocol::Timestamp;

use crate::base::clock::{Clock, DAY, HOUR};

const JUMP: Duration = Duration::from_secs(5 * 60);
/// At a start, a longer gap since the last run is taken for a jump.
const ABSENCE_DAYS: u32 = 30;

pub(crate) struct ClockGuard {
    clock: Clock,
    seen: Mutex<Seen>,
}

struct Seen {
    /// When the master started, as the clock last implied.
    origin: Timestamp,
    doubted_until: Duration,
}

impl ClockGuard {
    pub(crate) fn new(clock: &Clock, last_ran: Option<Timestamp>) -> Self {
        let now = origin(clock);
        let origin = last_ran.filter(|&ran| ran + ABSENCE_DAYS * DAY < now).unwrap_or(now);
        Self { clock: clock.clone(), seen: Seen { origin, doubted_until: Duration::ZERO }.into() }
    }

    pub(crate) fn is_steady(&self) -> bool {
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        let before = std::mem::replace(&mut seen.origin, origin(&self.clock));
        if seen.origin > before + JUMP {
            warn!("the clock has jumped forward, so nothing is deleted for an hour; check it");
            seen.doubted_until = self.clock.elapsed() + HOUR;
        }
        self.clock.elapsed() >= seen.doubted_until
    }
}

fn origin(clock: &Clock) -> Timestamp {
    clock.now() - clock.elapsed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_forward_is_believed_only_after_an_hour() {
        let clock = Clock::default();
        let guard = ClockGuard::new(&clock, Some(clock.now() - DAY));
        clock.advance(HOUR);
        assert!(guard.is_steady());
        clock.set_off_by(86_400);
        assert!(!guard.is_steady());
        clock.advance(HOUR - JUMP);
        assert!(!guard.is_steady());
        clock.advance(JUMP);
        assert!(guard.is_steady());
    }
}
