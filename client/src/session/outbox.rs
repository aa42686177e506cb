//! Packets that wait for the socket, laid out for GSO.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

/// Above one batch of the largest datagrams. Past it, packets are lost.
const MAX_BYTES: usize = 4 << 20;
const MAX_SEGMENTS: usize = 64;
const MAX_BATCH_BYTES: usize = 65_000;

/// Packets for one address, end to end: all of `segment` bytes but perhaps the last.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Transmit<'a> {
    /// The relay, or the other device.
    pub to: SocketAddr,
    /// The packets.
    pub bytes: &'a [u8],
    /// The size of each.
    pub segment: usize,
    /// The TTL or hop limit to send with, if not the usual. Ignoring it makes a direct path less
    /// likely.
    pub hops: Option<u8>,
}

impl<'a> Transmit<'a> {
    /// The packets one by one, for a socket without GSO.
    pub fn packets(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.bytes.chunks(self.segment)
    }
}

/// How to send a packet that must go by itself, as a probe that may be too large for GSO must.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unbatched {
    Plain,
    Hops(u8),
}

struct Batch {
    unbatched: Option<Unbatched>,
    to: SocketAddr,
    bytes: Range<usize>,
    segment: usize,
}

#[derive(Default)]
pub(super) struct Outbox {
    bytes: Vec<u8>,
    batches: VecDeque<Batch>,
}

impl Outbox {
    /// Queues a packet of `len` bytes, which is not zero, for the caller to fill in.
    pub(super) fn reserve(
        &mut self,
        to: SocketAddr,
        len: usize,
        unbatched: Option<Unbatched>,
    ) -> Option<&mut [u8]> {
        let (start, end) = (self.bytes.len(), self.bytes.len() + len);
        if end > MAX_BYTES {
            return None;
        }
        let open = self.batches.back_mut().filter(|batch| {
            let so_far = batch.bytes.len();
            batch.to == to
                && unbatched.or(batch.unbatched).is_none()
                && len <= batch.segment
                && so_far.is_multiple_of(batch.segment)
                && so_far / batch.segment < MAX_SEGMENTS
                && so_far + len <= MAX_BATCH_BYTES
        });
        match open {
            Some(batch) => batch.bytes.end = end,
            None => {
                self.batches.push_back(Batch { unbatched, to, bytes: start..end, segment: len })
            }
        }
        self.bytes.resize(end, 0);
        Some(&mut self.bytes[start..])
    }

    pub(super) fn push(&mut self, to: SocketAddr, packet: &[u8]) {
        if let Some(space) = self.reserve(to, packet.len(), None) {
            space.copy_from_slice(packet);
        }
    }

    pub(super) fn front(&self) -> Option<Transmit<'_>> {
        let batch = self.batches.front()?;
        Some(Transmit {
            to: batch.to,
            bytes: &self.bytes[batch.bytes.clone()],
            segment: batch.segment,
            hops: match batch.unbatched {
                Some(Unbatched::Hops(hops)) => Some(hops),
                _ => None,
            },
        })
    }

    pub(super) fn pop(&mut self) {
        self.batches.pop_front();
        if self.batches.is_empty() {
            self.bytes.clear();
        }
    }
}
