//! Time as an argument.

use std::ops::Add;
use std::time::Duration;

use wavry_protocol::Timestamp;

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MINUTE: Duration = Duration::from_secs(60);

/// Monotonic nanoseconds since the relay started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MonoTime(pub(super) u64);

impl MonoTime {
    pub(crate) const START: Self = Self(0);
    pub(super) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// How many whole periods have passed since the start.
    pub(super) fn periods(self, period: Duration) -> u64 {
        self.0 / period.as_nanos() as u64
    }
}

impl Add<Duration> for MonoTime {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}

/// Both clocks. The wall clock judges a lease once; its deadline is then monotonic.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    pub(crate) mono: MonoTime,
    pub(crate) wall: Timestamp,
}

/// Counts events in the minute that began with the first of them.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct MinuteCounter {
    ends: MonoTime,
    count: u32,
}

impl MinuteCounter {
    pub(super) fn count(&self, now: MonoTime) -> u32 {
        if now < self.ends { self.count } else { 0 }
    }

    /// Counts one more, and returns the total.
    pub(super) fn add(&mut self, now: MonoTime) -> u32 {
        if now >= self.ends {
            *self = Self { ends: now + MINUTE, count: 0 };
        }
        self.count = self.count.saturating_add(1);
        self.count
    }
}
