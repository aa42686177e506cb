//! Going from one relay to another with no packet lost.
//!
//! The two ends bind at the new relay at different moments, and it drops what either sends before
//! both have. So data keeps to the old relay until the other end is heard through the new, which
//! each end invites by sending probes there.

use std::time::{Duration, Instant};

use super::path::Path;

const PROBE_INTERVAL: Duration = Duration::from_millis(50);
/// How long the old binding outlasts the last packet through it.
const LINGER: Duration = Duration::from_secs(1);
/// After this long, the other end is evidently not following at once, and probes slow down.
const PROMPT: Duration = Duration::from_secs(3);
const GIVE_UP: Duration = Duration::from_secs(60);

pub(super) struct Move {
    /// `None` if the old relay was of no more use anyway.
    pub(super) old: Option<Path>,
    began: Instant,
    /// Whether the other end has been heard through the new relay.
    proved: bool,
    ends: Instant,
    next_probe: Instant,
}

impl Move {
    pub(super) fn new(now: Instant, old: Option<Path>) -> Self {
        Self { old, began: now, proved: false, ends: now + GIVE_UP, next_probe: now }
    }

    /// The old path, while data should still take it.
    pub(super) fn detour(&mut self) -> Option<&mut Path> {
        self.old.as_mut().filter(|_| !self.proved)
    }

    pub(super) fn heard(&mut self, now: Instant, through_new: bool) {
        // The other end, too, keeps to the old relay until it has heard a probe.
        if through_new != self.proved {
            self.ends = (now + LINGER).min(self.began + GIVE_UP);
        }
        self.proved |= through_new;
    }

    pub(super) fn next_timer(&self) -> Instant {
        self.next_probe.min(self.ends)
    }

    pub(super) fn is_over(&self, now: Instant) -> bool {
        now >= self.ends
    }

    /// Whether a probe is due, in which case it counts as sent.
    pub(super) fn take_probe(&mut self, now: Instant) -> bool {
        let due = now >= self.next_probe;
        if due {
            self.next_probe = now + PROBE_INTERVAL * if now < self.began + PROMPT { 1 } else { 10 };
        }
        due
    }
}
