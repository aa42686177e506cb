//! Moving datagrams in batches. Linux gets `recvmmsg`, `sendmmsg`, GRO and GSO; other systems,
//! and a Linux that refuses them, get one call a packet.

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod linux;
mod listen;
mod outbox;
mod portable;
#[allow(unsafe_code)]
mod prefetch;
#[cfg(test)]
mod tests;

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Instant;

pub(crate) use self::listen::{Features, Listeners};
use self::outbox::Outbox;
pub(crate) use self::prefetch::prefetch;
use crate::engine::{PacketSink, Path};
use crate::tcp::Connections;

/// Reads in one batch.
pub(crate) const BATCH: usize = 64;
/// Room for the largest coalesced read. The odd size keeps the slots' first lines from all
/// falling in one cache set.
const SLOT: usize = 65_536 + 5 * 64;

/// One worker's socket for one listen address.
pub(crate) struct Socket {
    pub(crate) udp: UdpSocket,
    ipv6: bool,
}

/// One read: a datagram, or several of `segment` bytes end to end, the last perhaps shorter.
#[derive(Clone, Copy)]
struct Read {
    from: Path,
    start: usize,
    len: usize,
    segment: usize,
}

/// What the sockets did since these were last taken, in packets unless it says otherwise.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct IoCounts {
    pub(crate) received_coalesced: u64,
    pub(crate) sent_coalesced: u64,
    /// Coalesced sends that failed and went out packet by packet.
    pub(crate) gso_fallbacks: u64,
    pub(crate) send_failed: u64,
    /// Dropped from the queues of TCP connections.
    pub(crate) tcp_dropped: u64,
}

/// One worker's sockets and buffers. It allocates nothing after it is made.
pub(crate) struct Io {
    /// Packets are forwarded from here. Only the pages that reads reach take up memory.
    buffer: Box<[u8]>,
    reads: Vec<Read>,
    outbox: Outbox,
    pub(crate) syscalls: Syscalls,
}

/// The system calls, in the best form available.
pub(crate) struct Syscalls {
    sockets: Arc<[Socket]>,
    connections: Arc<Connections>,
    #[cfg(target_os = "linux")]
    batched: Option<linux::Batched>,
    pub(crate) counts: IoCounts,
}

/// A datagram's place in the receive buffer, from which it can be sent on.
pub(crate) struct PacketSlot<'a> {
    outbox: &'a mut Outbox,
    start: usize,
}

impl PacketSink for PacketSlot<'_> {
    #[inline(always)]
    fn send(self, to: &Path, len: usize) {
        self.outbox.push(to, self.start, len);
    }
}

impl Io {
    pub(crate) fn new(
        sockets: Arc<[Socket]>,
        connections: Arc<Connections>,
        features: Features,
    ) -> Self {
        Self {
            buffer: vec![0; BATCH * SLOT].into(),
            reads: Vec::with_capacity(BATCH),
            outbox: Outbox::new(features.gso),
            syscalls: Syscalls {
                sockets,
                connections,
                #[cfg(target_os = "linux")]
                batched: features.batching.then(linux::Batched::new),
                counts: IoCounts::default(),
            },
        }
    }

    /// Reads what is waiting on one socket, and never waits for a batch to fill.
    #[inline]
    pub(crate) fn receive(&mut self, socket: usize) -> impl Iterator<Item = &[u8]> {
        self.reads.clear();
        self.syscalls.receive(socket, &mut self.buffer, &mut self.reads);
        self.reads.iter().map(|read| &self.buffer[read.start..read.start + read.len])
    }

    /// Takes datagrams that came over TCP, in place of a read. They must fit in the buffer.
    pub(crate) fn load<'a>(&mut self, datagrams: impl Iterator<Item = (Path, &'a [u8])>) {
        self.reads.clear();
        let mut start = 0;
        for (from, datagram) in datagrams {
            let len = datagram.len();
            self.buffer[start..start + len].copy_from_slice(datagram);
            self.reads.push(Read { from, start, len, segment: len });
            start += len;
        }
    }

    /// Has `decide` judge every datagram that was received, and sends the results. Returns how
    /// many reads there were.
    #[inline]
    pub(crate) fn relay(
        &mut self,
        mut decide: impl FnMut(&Path, &mut [u8], PacketSlot<'_>),
    ) -> usize {
        for read in &self.reads {
            let (mut start, end) = (read.start, read.start + read.len);
            if read.segment < read.len {
                self.syscalls.counts.received_coalesced += read.len.div_ceil(read.segment) as u64;
            }
            loop {
                let next = end.min(start + read.segment);
                decide(
                    &read.from,
                    &mut self.buffer[start..next],
                    PacketSlot { outbox: &mut self.outbox, start },
                );
                if self.outbox.is_full() {
                    self.syscalls.send(&mut self.outbox, &self.buffer);
                }
                if next == end {
                    break;
                }
                start = next;
            }
        }
        self.syscalls.send(&mut self.outbox, &self.buffer);
        self.reads.len()
    }

    /// Sends one datagram that did not come from the receive buffer.
    pub(crate) fn send(&mut self, to: &Path, datagram: &[u8]) {
        self.outbox.push(to, 0, datagram.len());
        self.syscalls.send(&mut self.outbox, datagram);
    }
}

impl Syscalls {
    fn receive(&mut self, index: usize, buffer: &mut [u8], reads: &mut Vec<Read>) {
        let socket = &self.sockets[index];
        #[cfg(target_os = "linux")]
        if let Some(batched) = &mut self.batched {
            return batched.receive(socket, index as u16, buffer, reads);
        }
        portable::receive(socket, index as u16, buffer, reads);
    }

    fn send(&mut self, outbox: &mut Outbox, buffer: &[u8]) {
        if outbox.has_tcp {
            self.queue_for_tcp(outbox, buffer);
        }
        #[cfg(target_os = "linux")]
        if let Some(batched) = &mut self.batched {
            batched.send(&self.sockets, outbox, buffer, &mut self.counts);
            return outbox.clear();
        }
        portable::send(&self.sockets, outbox, buffer, &mut self.counts);
        outbox.clear();
    }

    #[inline(never)]
    fn queue_for_tcp(&mut self, outbox: &Outbox, buffer: &[u8]) {
        let now = Instant::now();
        for group in outbox.groups() {
            match group.to.connection().map(|id| self.connections.queue(id)) {
                Some(Some(queue)) => {
                    queue.push(now, outbox.packets(group, buffer));
                    self.counts.tcp_dropped += queue.take_dropped();
                }
                Some(None) => self.counts.send_failed += u64::from(group.packets),
                None => {}
            }
        }
    }
}
