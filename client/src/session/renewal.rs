//! When to ask the master for a new lease.

use std::time::{Duration, Instant};

use wavry_protocol::api::Grant;
use wavry_protocol::lease::MAX_LIFE;
use wavry_protocol::{Jti, RelayId, Role};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// How long past a lease's end an honest relay forwards by default, to allow for its clock.
const GRACE: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Renewal {
    jti: Jti,
    relay_id: RelayId,
    generation: u64,
    count: u64,
    expires: Instant,
    /// `None` while a lease is wanted.
    due: Option<Instant>,
    /// Refusals can be forged, so they bring a renewal forward ever less often.
    expedite_not_before: Instant,
    pause: Duration,
    /// Whether the relay is silent, and whether a lease is wanted for as long as that lasts.
    silence: Option<bool>,
}

impl Renewal {
    pub(super) fn new(now: Instant, grant: &Grant) -> Self {
        Self {
            jti: grant.jti,
            relay_id: grant.relay.relay_id,
            generation: grant.generation,
            count: 0,
            expires: now + life(grant),
            due: Some(due(now, grant)),
            expedite_not_before: now,
            pause: FIRST_PAUSE,
            silence: None,
        }
    }

    pub(super) fn jti(&self) -> Jti {
        self.jti
    }

    pub(super) fn relay_id(&self) -> RelayId {
        self.relay_id
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn expires(&self) -> Instant {
        self.expires
    }

    /// Whether nothing may pass any more, whatever a relay would forward.
    pub(super) fn has_lapsed(&self, now: Instant) -> bool {
        now >= self.expires + GRACE
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.due.is_none() || self.silence == Some(true)
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.due
    }

    pub(super) fn run_timers(&mut self, now: Instant) {
        self.due.take_if(|due| now >= *due);
    }

    /// The relay will not have the lease; the master may know why.
    pub(super) fn expedite(&mut self, now: Instant) {
        let at = now.max(self.expedite_not_before);
        if self.due.is_some_and(|due| at < due) {
            self.due = Some(at);
            self.back_off(now, at);
        }
    }

    /// A silence is cause to ask at once, unless that has just been done. Its end withdraws that.
    pub(super) fn set_silent(&mut self, now: Instant, is_silent: bool) {
        if !is_silent {
            self.silence = None;
        } else if self.silence.is_none() && *self.silence.insert(now >= self.expedite_not_before) {
            self.back_off(now, now);
        }
    }

    fn back_off(&mut self, now: Instant, asks_at: Instant) {
        if now > self.expedite_not_before + LONGEST_PAUSE {
            self.pause = FIRST_PAUSE;
        }
        self.expedite_not_before = asks_at + self.pause;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
    }

    /// Says whether `grant` is newer than the one held.
    pub(super) fn take(&mut self, now: Instant, grant: &Grant) -> bool {
        self.silence = self.silence.map(|_| false);
        if grant.generation <= self.generation {
            self.due.get_or_insert(due(now, grant).max(now + FIRST_PAUSE));
            return false;
        }
        (self.jti, self.generation, self.due) =
            (grant.jti, grant.generation, Some(due(now, grant)));
        (self.relay_id, self.expires) = (grant.relay.relay_id, now + life(grant));
        self.count += 1;
        true
    }
}

/// The client renews at 80% of the lease. The master pushes that to the host, which asks for
/// itself only if it has heard nothing by 90%.
fn due(now: Instant, grant: &Grant) -> Instant {
    now + life(grant).mul_f64(if grant.role == Role::Client { 0.8 } else { 0.9 })
}

fn life(grant: &Grant) -> Duration {
    Duration::from_millis(grant.expires_in_ms).min(MAX_LIFE)
}
