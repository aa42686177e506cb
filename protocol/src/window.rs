//! The replay window.

use serde::{Deserialize, Serialize};

use crate::ParseError;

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
/// It remembers the default window until a wider one is asked for, and the widest from then on.
#[derive(Debug, Clone, Default)]
pub struct ReplayWindow {
    highest: u64,
    seen: Ring,
}

/// One bit for each of the latest numbers.
#[derive(Debug, Clone)]
enum Ring {
    Narrow([u64; WindowSize::DEFAULT.0 as usize / 64]),
    Wide(Box<[u64; WindowSize::MAX.0 as usize / 64]>),
}

impl Default for Ring {
    fn default() -> Self {
        Self::Narrow([0; _])
    }
}

impl ReplayWindow {
    /// Records `seq` and says whether it is new. Call it only for an authenticated packet.
    #[inline]
    #[must_use]
    pub fn accept(&mut self, seq: u64, size: WindowSize) -> bool {
        self.reserve(size);
        let ring: &mut [u64] = match &mut self.seen {
            Ring::Narrow(words) => words,
            Ring::Wide(words) => &mut **words,
        };
        let (word, bit) = position(ring, seq);
        if seq > self.highest {
            if seq - self.highest > 1 {
                forget(ring, self.highest + 1, seq);
            }
            self.highest = seq;
        } else if seq == 0 || self.highest - seq >= u64::from(size.0) || ring[word] & bit != 0 {
            return false;
        }
        ring[word] |= bit;
        true
    }

    /// Makes room for a window of `size`, so that [`Self::accept`] need not allocate. Numbers that
    /// it had stopped remembering count as seen, so widening lets no old packet in again.
    #[inline]
    pub fn reserve(&mut self, size: WindowSize) {
        if size.0 > WindowSize::DEFAULT.0
            && let Ring::Narrow(narrow) = &self.seen
        {
            self.seen = widened(narrow, self.highest);
        }
    }

    /// The highest number accepted, or 0.
    pub fn highest(&self) -> u64 {
        self.highest
    }
}

#[cold]
fn widened(narrow: &[u64], highest: u64) -> Ring {
    let mut wide = Box::new([u64::MAX; _]);
    for seq in highest.saturating_sub(bits(narrow) - 1)..=highest {
        let (word, bit) = position(narrow, seq);
        if narrow[word] & bit == 0 {
            let (word, bit) = position(&*wide, seq);
            wide[word] &= !bit;
        }
    }
    Ring::Wide(wide)
}

/// Clears the bits of the numbers from `first` until `end`, a word at a time.
fn forget(ring: &mut [u64], first: u64, end: u64) {
    let mut next = first.max(end.saturating_sub(bits(ring)));
    while next < end {
        let count = (64 - next % 64).min(end - next);
        ring[position(ring, next).0] &= !(u64::MAX >> (64 - count) << (next % 64));
        next += count;
    }
}

fn bits(ring: &[u64]) -> u64 {
    ring.len() as u64 * 64
}

/// A ring's length is a power of two.
#[inline]
fn position(ring: &[u64], seq: u64) -> (usize, u64) {
    ((seq / 64) as usize & (ring.len() - 1), 1 << (seq % 64))
}
