//! The replay window.

use serde::{Deserialize, Serialize};

use crate::ParseError;

const BITS: u64 = WindowSize::MAX.0 as u64;

/// How far behind the highest sequence number a packet may be: 64 to 1,024.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u16")]
pub struct WindowSize(u16);

impl WindowSize {
    /// 128 packets.
    pub const DEFAULT: Self = Self(128);
    /// 1,024 packets.
    pub const MAX: Self = Self(1024);

    /// The number of packets.
    pub const fn get(self) -> u16 {
        self.0
    }
}

impl TryFrom<u16> for WindowSize {
    type Error = ParseError;

    fn try_from(size: u16) -> Result<Self, ParseError> {
        match size {
            64..=1024 => Ok(Self(size)),
            _ => Err(ParseError("a window of 64 to 1,024 packets")),
        }
    }
}

/// Accepts each sequence number once, if it is recent enough. Numbers start at 1.
///
/// It always remembers the largest window, so that a renewal which widens the window cannot let
/// an old packet in a second time.
#[derive(Debug, Clone, Default)]
pub struct ReplayWindow {
    highest: u64,
    seen: [u64; BITS as usize / 64],
}

impl ReplayWindow {
    /// Records `seq` and says whether it is new. Call it only for an authenticated packet.
    #[inline]
    #[must_use]
    pub fn accept(&mut self, seq: u64, size: WindowSize) -> bool {
        let (word, bit) = position(seq);
        if seq > self.highest {
            if seq - self.highest > 1 {
                self.forget_skipped(seq);
            }
            self.highest = seq;
        } else if seq == 0 || self.highest - seq >= u64::from(size.0) || self.seen[word] & bit != 0
        {
            return false;
        }
        self.seen[word] |= bit;
        true
    }

    /// The highest number accepted, or 0.
    pub fn highest(&self) -> u64 {
        self.highest
    }

    /// Clears the ring's bits for the numbers between the highest and `seq`, a word at a time.
    fn forget_skipped(&mut self, seq: u64) {
        let mut next = (self.highest + 1).max(seq.saturating_sub(BITS));
        while next < seq {
            let count = (64 - next % 64).min(seq - next);
            self.seen[position(next).0] &= !(u64::MAX >> (64 - count) << (next % 64));
            next += count;
        }
    }
}

#[inline]
fn position(seq: u64) -> (usize, u64) {
    ((seq % BITS / 64) as usize, 1 << (seq % 64))
}
