//! When to send cover traffic.
//!
//! Slots come at random, so that a real packet, which leaves at once, does not stand out from a
//! steady beat. Each real packet takes the place of a later slot.

use std::time::{Duration, Instant};

/// How long a burst of real packets may silence the cover afterwards.
const MAX_DEBT_SECS: f64 = 1.0;
/// Slots missed by more than this, as while the machine slept, are not made up.
const MAX_CATCH_UP: Duration = Duration::from_millis(20);

pub(super) struct Cover {
    bytes_per_second: f64,
    next_slot: Instant,
    /// How many of the bytes sent so far have had a slot.
    placed: u64,
    rng: fastrand::Rng,
}

impl Cover {
    pub(super) fn new(now: Instant, kbps: u32, seed: u64) -> Self {
        let (bytes_per_second, rng) = (f64::from(kbps) * 125.0, fastrand::Rng::with_seed(seed));
        Self { bytes_per_second, next_slot: now, placed: 0, rng }
    }

    pub(super) fn next_timer(&self) -> Instant {
        self.next_slot
    }

    /// How many packets of `size` bytes to send now, given the bytes `sent` since the start.
    pub(super) fn poll(&mut self, now: Instant, sent: u64, size: usize) -> usize {
        let max_debt = (self.bytes_per_second * MAX_DEBT_SECS) as u64;
        self.placed = self.placed.clamp(sent.saturating_sub(max_debt), sent);
        self.next_slot = self.next_slot.max(now.checked_sub(MAX_CATCH_UP).unwrap_or(now));
        let (mean, mut empty) = (size as f64 / self.bytes_per_second, 0);
        while self.next_slot <= now {
            self.next_slot += Duration::from_secs_f64(-mean * (1.0 - self.rng.f64()).ln());
            self.placed += size as u64;
            empty += usize::from(self.placed > sent);
        }
        empty
    }
}
