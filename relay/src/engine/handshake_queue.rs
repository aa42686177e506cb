//! The queues in which presentations wait for public-key work.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::Ipv6Addr;

use wavry_protocol::packet::{Cookie, Header};

use super::{DropReason, Path};

/// In the order that they are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    /// For a session that the relay holds.
    Held,
    New,
    /// From an address with too many invalid or failed presentations.
    Slow,
}

impl Priority {
    fn capacity(self) -> usize {
        match self {
            Self::Held | Self::New => 1024,
            Self::Slow => 512,
        }
    }

    fn per_socket(self) -> usize {
        if self == Self::Slow { 4 } else { 32 }
    }
}

/// A LEASE_PRESENT with a good cookie.
pub(crate) struct Presented {
    pub(super) priority: Priority,
    pub(super) from: Path,
    pub(super) header: Header,
    pub(super) cookie: Cookie,
    pub(super) datagram: Vec<u8>,
}

impl Presented {
    fn socket(&self) -> (Ipv6Addr, u16) {
        (self.from.ip, self.from.port)
    }
}

#[derive(Default)]
pub(crate) struct HandshakeQueue {
    queues: [FairQueue; 3],
    turns: u64,
}

impl HandshakeQueue {
    /// An error means that one presentation was dropped: this, or one that made way for it.
    pub(crate) fn push(&mut self, presented: Presented) -> Result<(), DropReason> {
        self.queues[presented.priority as usize].push(presented)
    }

    /// Takes from the first queue that has work, except that each later queue gets one turn in
    /// sixteen, so that a full queue cannot starve those behind it.
    pub(crate) fn pop(&mut self) -> Option<Presented> {
        let preferred = match self.turns % 16 {
            14 => Priority::New,
            15 => Priority::Slow,
            _ => Priority::Held,
        };
        let presented = self.queues[preferred as usize]
            .pop()
            .or_else(|| self.queues.iter_mut().find_map(FairQueue::pop))?;
        let is_idle = self.queues.iter().all(|queue| queue.len == 0);
        self.turns = if is_idle { 0 } else { self.turns + 1 };
        Some(presented)
    }
}

/// One priority's queue. Sources take turns, so a newcomer waits for one presentation from each of
/// the others.
#[derive(Default)]
struct FairQueue {
    round_robin: VecDeque<u128>,
    by_source: HashMap<u128, VecDeque<Presented>>,
    by_socket: HashMap<(Ipv6Addr, u16), usize>,
    len: usize,
}

impl FairQueue {
    fn push(&mut self, presented: Presented) -> Result<(), DropReason> {
        let (priority, source, socket) =
            (presented.priority, presented.from.source(), presented.socket());
        let waiting = self.by_source.get(&source).map_or(0, VecDeque::len);
        let has_its_share = waiting >= priority.capacity() / 2
            || self.by_socket.get(&socket).is_some_and(|&count| count >= priority.per_socket());
        let is_full = self.len >= priority.capacity();
        if has_its_share || is_full && (waiting > 0 || !self.evict()) {
            return Err(DropReason::QueueFull);
        }
        if waiting == 0 {
            self.round_robin.push_back(source);
        }
        self.by_source.entry(source).or_default().push_back(presented);
        *self.by_socket.entry(socket).or_default() += 1;
        self.len += 1;
        if is_full { Err(DropReason::QueueFull) } else { Ok(()) }
    }

    fn pop(&mut self) -> Option<Presented> {
        let source = self.round_robin.pop_front()?;
        let own = self.by_source.get_mut(&source)?;
        let presented = own.pop_front()?;
        if own.is_empty() {
            self.by_source.remove(&source);
        } else {
            self.round_robin.push_back(source);
        }
        self.release(&presented);
        Some(presented)
    }

    /// Drops the latest presentation of the source that has most, unless each has only one.
    /// Each search admits a new source, and sources leave only as fast as they are served.
    fn evict(&mut self) -> bool {
        if self.len == self.round_robin.len() {
            return false;
        }
        let greediest = self.by_source.values_mut().max_by_key(|own| own.len());
        greediest.and_then(VecDeque::pop_back).inspect(|dropped| self.release(dropped)).is_some()
    }

    fn release(&mut self, presented: &Presented) {
        self.len -= 1;
        if let Entry::Occupied(mut count) = self.by_socket.entry(presented.socket()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
