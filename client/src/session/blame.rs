//! Which of a session's losses are not the relay's to answer for.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// A silence like this, with all its packets lost, is what Wi-Fi does.
const STALL: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_millis(600);
const STALL_PACKETS: i64 = 3;
/// A relay that drops in bursts is excused no more often than this.
const BETWEEN_STALLS: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Blame {
    /// How many arrivals, and how many losses, are left out of the relay's record.
    pub(super) received: u64,
    pub(super) lost: i64,
    /// When the last packet came, and whether it came direct.
    last: Option<(Instant, bool)>,
    last_stall: Option<Instant>,
}

impl Blame {
    /// `lost` is by how much this packet changed the count of those missing.
    pub(super) fn on_arrival(&mut self, now: Instant, direct: bool, lost: i64) {
        let (then, was_direct) = self.last.replace((now, direct)).unwrap_or((now, false));
        let is_stall = lost >= STALL_PACKETS
            && STALL.contains(&(now - then))
            && self.last_stall.is_none_or(|last| now >= last + BETWEEN_STALLS);
        if is_stall {
            self.last_stall = Some(now);
        }
        self.received += u64::from(direct);
        // Nor is a gap at a change of path.
        if direct || was_direct || is_stall {
            self.lost += lost;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_stall_is_excused_but_not_often_and_nothing_else_is() {
        let (mut blame, mut now) = (Blame::default(), Instant::now());
        blame.on_arrival(now, false, 0);
        let steps = [(10, 9, 0), (150, 2, 0), (900, 50, 0), (200, 99, 99), (200, 7, 99)];
        for (silence_ms, lost, excused) in steps.into_iter().chain([(5000, 0, 99), (200, 7, 106)]) {
            now += Duration::from_millis(silence_ms);
            blame.on_arrival(now, false, lost);
            assert_eq!(blame.lost, excused, "{silence_ms} ms");
        }
        [true, false, false].into_iter().for_each(|direct| blame.on_arrival(now, direct, 1));
        assert_eq!((blame.received, blame.lost), (1, 108));
    }
}
