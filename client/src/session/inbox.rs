//! Messages that have arrived and wait for the program.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

const MAX_DATAGRAMS: usize = 16_384;
const MAX_BYTES: usize = 16 << 20;
/// Datagrams are cut from blocks of this size, to spare an allocation for each.
const BLOCK: usize = 32 << 10;

/// What a message is for. Each class has its own inbox, so that none can crowd out another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TrafficClass {
    /// The program's own datagrams.
    Datagram,
    /// The QUIC packets that carry streams.
    Stream,
    /// A tunnel's UDP.
    Flow,
}

impl TrafficClass {
    pub(crate) const ALL: [Self; 3] = [Self::Datagram, Self::Stream, Self::Flow];

    /// Whether a message of `len` bytes is more than QUIC's keep-alive or its acknowledgement.
    pub(super) fn counts_as_data(self, len: usize) -> bool {
        self != Self::Stream || len > 64
    }

    /// Its longest message. A flow's has room for a header before the longest datagram.
    pub(super) const fn limit(self) -> usize {
        super::MAX_DATAGRAM + if matches!(self, Self::Flow) { 16 } else { 0 }
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    queue: VecDeque<Bytes>,
    bytes: usize,
    block: BytesMut,
    pub(super) received: u64,
    pub(super) overflowed: u64,
}

impl Inbox {
    pub(super) fn push(&mut self, datagram: &[u8]) {
        self.received += 1;
        if self.queue.len() >= MAX_DATAGRAMS || self.bytes + datagram.len() > MAX_BYTES {
            self.overflowed += 1;
            return;
        }
        if self.block.capacity() < datagram.len() {
            self.block.reserve(BLOCK.max(datagram.len()));
        }
        self.block.extend_from_slice(datagram);
        self.bytes += datagram.len();
        self.queue.push_back(self.block.split().freeze());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn pop(&mut self) -> Option<Bytes> {
        self.queue.pop_front().inspect(|datagram| self.bytes -= datagram.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_that_never_reads_costs_bounded_memory() {
        for (len, kept) in [(0, MAX_DATAGRAMS), (1 << 15, MAX_BYTES >> 15)] {
            let mut inbox = Inbox::default();
            (0..kept + 5).for_each(|_| inbox.push(&vec![7; len]));
            assert_eq!((inbox.queue.len(), inbox.overflowed), (kept, 5));
            inbox.pop();
            inbox.push(&vec![7; len]);
            assert_eq!(inbox.overflowed, 5);
        }
    }
}
