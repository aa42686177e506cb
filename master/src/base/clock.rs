//! The master's only source of time.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use wavry_protocol::Timestamp;

pub(crate) const HOUR: Duration = Duration::from_secs(3600);
pub(crate) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The system's clock, which the workspace's tests can move. Clones move together.
#[doc(hidden)]
#[derive(Debug, Clone)]
pub struct Clock {
    started: Instant,
    ahead_ms: Arc<AtomicU64>,
    stepped_ms: Arc<AtomicI64>,
}

impl Default for Clock {
    fn default() -> Self {
        Self { started: Instant::now(), ahead_ms: Arc::default(), stepped_ms: Arc::default() }
    }
}

impl Clock {
    /// The time by this clock.
    pub fn now(&self) -> Timestamp {
        let time = wavry_service::wall_clock() + self.ahead();
        Timestamp::from_millis(time.as_millis() + self.stepped_ms.load(Ordering::Relaxed))
    }

    /// Ages every token, lease and rate limit by `time`. Network time-outs are not hurried.
    pub fn advance(&self, time: Duration) {
        self.ahead_ms.fetch_add(time.as_millis() as u64, Ordering::Relaxed);
    }

    /// Sets it wrong by `seconds`, either way, though no time passes.
    pub fn set_off_by(&self, seconds: i64) {
        self.stepped_ms.store(seconds * 1000, Ordering::Relaxed);
    }

    fn ahead(&self) -> Duration {
        Duration::from_millis(self.ahead_ms.load(Ordering::Relaxed))
    }

    /// Time that never runs backwards, whatever is done to the system's clock.
    pub(crate) fn elapsed(&self) -> Duration {
        self.started.elapsed() + self.ahead()
    }
}
