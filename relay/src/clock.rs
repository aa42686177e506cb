//! The monotonic clock that all of a relay's threads share.

use std::time::Instant;

use crate::engine::MonoTime;

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> MonoTime {
        MonoTime::START + self.0.elapsed()
    }
}
