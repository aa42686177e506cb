//! The queues in which presentations wait for public-key work.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::Ipv6Addr;

use wavry_protocol::packet::{Cookie, Header};

use super::{DropReason, Path};

/// In the order that they are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    /// For a session that the relay holds.
    Held,
    New,
    /// From an address with too many invalid or fruitless presentations.
    Slow,
}

impl Lane {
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
    pub(super) lane: Lane,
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
pub(crate) struct Lanes {
    queues: [Queue; 3],
    turns: u64,
}

impl Lanes {
    /// An error means that one presentation was dropped: this, or one that made way for it.
    pub(crate) fn push(&mut self, presented: Presented) -> Result<(), DropReason> {
        self.queues[presented.lane as usize].push(presented)
    }

    /// Takes from the first lane that has work, except that each later lane gets one turn in
    /// sixteen, so that a full lane cannot starve those behind it.
    pub(crate) fn pop(&mut self) -> Option<Presented> {
        let favoured = match self.turns % 16 {
            14 => Lane::New,
            15 => Lane::Slow,
            _ => Lane::Held,
        };
        let presented = self.queues[favoured as usize]
            .pop()
            .or_else(|| self.queues.iter_mut().find_map(Queue::pop))?;
        let is_idle = self.queues.iter().all(|queue| queue.len == 0);
        self.turns = if is_idle { 0 } else { self.turns + 1 };
        Some(presented)
    }
}

/// One lane. Sources take turns, so a newcomer waits for one presentation from each of the others.
#[derive(Default)]
struct Queue {
    rota: VecDeque<u128>,
    by_source: HashMap<u128, VecDeque<Presented>>,
    by_socket: HashMap<(Ipv6Addr, u16), usize>,
    len: usize,
}

impl Queue {
    fn push(&mut self, presented: Presented) -> Result<(), DropReason> {
        let (lane, source, socket) = (presented.lane, presented.from.source(), presented.socket());
        let waiting = self.by_source.get(&source).map_or(0, VecDeque::len);
        let has_its_share = waiting >= lane.capacity() / 2
            || self.by_socket.get(&socket).is_some_and(|&count| count >= lane.per_socket());
        let is_full = self.len >= lane.capacity();
        if has_its_share || is_full && (waiting > 0 || !self.make_way()) {
            return Err(DropReason::QueueFull);
        }
        if waiting == 0 {
            self.rota.push_back(source);
        }
        self.by_source.entry(source).or_default().push_back(presented);
        *self.by_socket.entry(socket).or_default() += 1;
        self.len += 1;
        if is_full { Err(DropReason::QueueFull) } else { Ok(()) }
    }

    fn pop(&mut self) -> Option<Presented> {
        let source = self.rota.pop_front()?;
        let own = self.by_source.get_mut(&source)?;
        let presented = own.pop_front()?;
        if own.is_empty() {
            self.by_source.remove(&source);
        } else {
            self.rota.push_back(source);
        }
        self.release(&presented);
        Some(presented)
    }

    /// Drops the latest presentation of the source that has most, unless each has only one.
    /// Each search admits a new source, and sources leave only as fast as the clerk serves them.
    fn make_way(&mut self) -> bool {
        if self.len == self.rota.len() {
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
