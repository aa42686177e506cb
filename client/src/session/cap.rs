//! This end's estimate of the session's token bucket at the relay.
//!
//! The relay drops what is over the cap, datagrams and streams alike. Streams would take all
//! there is, so they are held back once the bucket is half empty, and the rest is kept for
//! datagrams.

use std::time::{Duration, Instant};

use wavry_protocol::Kbps;

/// The rest allows for what this end cannot count, such as the other's PINGs.
const SHARE: f64 = 0.97;
const DEPTH_SECS: f64 = 0.25;
const MIN_DEPTH: f64 = 256_000.0;
/// What streams get however many datagrams there are, so that a login shell stays alive.
const FLOOR_SHARE: f64 = 1.0 / 16.0;
const FLOOR_DEPTH: f64 = 32_000.0;
/// Timers are no finer.
const SHORTEST_WAIT: f64 = 0.001;
const REMEMBERED: Duration = Duration::from_secs(2);

pub(super) struct Cap {
    hard: Kbps,
    /// Bytes a second.
    rate: f64,
    depth: f64,
    level: f64,
    /// The streams' own bucket.
    floor: f64,
    filled: Instant,
    hit: Option<Instant>,
}

impl Cap {
    pub(super) fn new(now: Instant, hard: Kbps) -> Self {
        let rate = f64::from(hard.get()) * 125.0;
        let depth = (rate * DEPTH_SECS).max(MIN_DEPTH);
        Self { hard, rate: rate * SHARE, depth, level: depth, floor: 0.0, filled: now, hit: None }
    }

    pub(super) fn hard(&self) -> Kbps {
        self.hard
    }

    /// Counts a packet that crossed the relay, either way.
    pub(super) fn charge(&mut self, now: Instant, len: usize) {
        self.fill(now);
        self.level -= len as f64;
        if self.level < 0.0 {
            (self.level, self.hit) = (0.0, Some(now));
        }
    }

    /// Counts what this end's streams sent, on top of [`Cap::charge`].
    pub(super) fn charge_stream(&mut self, len: usize) {
        self.floor = (self.floor - len as f64).max(-FLOOR_DEPTH);
    }

    /// `None` if streams may send now.
    pub(super) fn streams_wait_until(&mut self, now: Instant) -> Option<Instant> {
        self.fill(now);
        let for_spare = (self.depth / 2.0 - self.level) / self.rate;
        let wait = for_spare.min(-self.floor / (self.rate * FLOOR_SHARE));
        (wait > 0.0).then(|| {
            self.hit = Some(now);
            now + Duration::from_secs_f64(wait.clamp(SHORTEST_WAIT, 1.0))
        })
    }

    pub(super) fn is_hit(&self, now: Instant) -> bool {
        self.hit.is_some_and(|hit| now < hit + REMEMBERED)
    }

    fn fill(&mut self, now: Instant) {
        if now > self.filled {
            let earned = (now - self.filled).as_secs_f64() * self.rate;
            self.level = (self.level + earned).min(self.depth);
            self.floor = (self.floor + earned * FLOOR_SHARE).min(FLOOR_DEPTH);
            self.filled = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten seconds of a stream that sends whenever it may, beside datagrams at `percent` of the
    /// cap. Returns the stream's percentage, and the least that the bucket held.
    fn contend(percent: usize) -> (usize, f64) {
        let began = Instant::now();
        let (mut cap, mut streamed) = (Cap::new(began, Kbps::new(80_000).unwrap()), 0);
        let mut lowest = f64::MAX;
        for now in (0..10_000).map(|ms| began + Duration::from_millis(ms)) {
            cap.charge(now, percent * 100);
            while cap.streams_wait_until(now).is_none() {
                cap.charge(now, 1000);
                cap.charge_stream(1000);
                streamed += 1000;
            }
            lowest = lowest.min(cap.level / cap.depth);
        }
        assert!(cap.is_hit(began + Duration::from_secs(11)));
        assert!(!cap.is_hit(began + Duration::from_secs(13)));
        (streamed / 1_000_000, lowest)
    }

    #[test]
    fn a_stream_takes_what_datagrams_leave_and_never_empties_the_bucket() {
        for percent in [0, 50, 88] {
            let (streamed, lowest) = contend(percent);
            assert!((97..100).contains(&(percent + streamed)), "{percent} + {streamed}");
            assert!(lowest > 0.45, "{lowest}");
        }
    }

    #[test]
    fn datagrams_over_the_cap_leave_a_stream_its_floor() {
        assert!(matches!(contend(200).0, 6 | 7));
    }
}
