//! Finding a place for a probe late in a burst.
//!
//! Video leaves a frame at a time. A policer or a shallow queue has recovered between frames, so it
//! passes each frame's head, with the probe that has fallen due there, and drops the tail.

use std::time::{Duration, Instant};

/// Less than the time between frames, at 240 a second.
const GAP: Duration = Duration::from_millis(3);
/// Shorter ones, such as sound and input between the frames, say nothing of the next frame.
const SHORTEST: u32 = 4;

pub(super) struct Bursts {
    last_sent: Instant,
    /// The packets of this burst so far, and of the last one that counted.
    length: u32,
    usual: Option<u32>,
    /// After how many packets this burst takes a probe, until it has.
    place: Option<u32>,
    rng: fastrand::Rng,
}

impl Bursts {
    pub(super) fn new(now: Instant) -> Self {
        let rng = fastrand::Rng::with_seed(0);
        Self { last_sent: now, length: 0, usual: None, place: None, rng }
    }

    pub(super) fn on_sent(&mut self, now: Instant) {
        if now > std::mem::replace(&mut self.last_sent, now) + GAP {
            let ended = std::mem::take(&mut self.length);
            self.usual = Some(ended).filter(|&it| it >= SHORTEST).or(self.usual);
            self.place = self.usual.map(|usual| self.rng.u32(usual / 2 + 1..=usual));
        }
        self.length = self.length.saturating_add(1);
    }

    /// Whether the burst has just reached its place, which is in its second half.
    pub(super) fn take_place(&mut self) -> bool {
        self.place.take_if(|place| self.length >= *place).is_some()
    }
}
