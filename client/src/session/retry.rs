//! When to send something again.

use std::time::{Duration, Instant};

const FIRST: Duration = Duration::from_millis(200);
const CEILING: Duration = Duration::from_secs(1);

/// Waits that grow by half from 200 ms to a second.
#[derive(Debug, Clone, Copy)]
pub(super) struct Retry {
    pub(super) due: Instant,
    pub(super) tries: u32,
}

impl Retry {
    pub(super) fn at(due: Instant) -> Self {
        Self { due, tries: 0 }
    }

    /// Notes a try made at `now`, with the next wait scaled by `factor`.
    pub(super) fn tried(&mut self, now: Instant, factor: f64) {
        let wait = FIRST.mul_f64(1.5_f64.powi(self.tries.min(4) as i32)).min(CEILING);
        *self = Self { due: now + wait.mul_f64(factor), tries: self.tries.saturating_add(1) };
    }
}
