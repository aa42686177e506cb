//! The queues in which presentations wait for public-key work.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use wavry_protocol::packet::{Cookie, Header};

use super::{DropReason, Path};

/// In the order that they are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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
}

/// A LEASE_PRESENT with a good cookie.
pub(crate) struct Presented {
    pub(super) lane: Lane,
    pub(super) from: Path,
    pub(super) header: Header,
    pub(super) cookie: Cookie,
    pub(super) datagram: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Lanes {
    queues: [VecDeque<Presented>; 3],
    /// How many presentations each socket, and each source, has in each lane.
    waiting: HashMap<Party, usize>,
    turns: u64,
}

/// A lane, an address and, for a single socket, its port.
type Party = (Lane, u128, Option<u16>);

impl Presented {
    /// The socket and the source, each with the most that it may have in the lane.
    fn parties(&self) -> [(Party, usize); 2] {
        let (lane, from) = (self.lane, &self.from);
        let per_socket = if lane == Lane::Slow { 4 } else { 32 };
        [
            ((lane, from.ip.to_bits(), Some(from.port)), per_socket),
            ((lane, from.source(), None), lane.capacity() / 2),
        ]
    }
}

impl Lanes {
    pub(crate) fn push(&mut self, presented: Presented) -> Result<(), DropReason> {
        let (queue, parties) = (&mut self.queues[presented.lane as usize], presented.parties());
        let has_its_share = |(party, most): &(Party, usize)| {
            self.waiting.get(party).is_some_and(|waiting| waiting >= most)
        };
        if queue.len() >= presented.lane.capacity() || parties.iter().any(has_its_share) {
            return Err(DropReason::QueueFull);
        }
        for (party, _) in parties {
            *self.waiting.entry(party).or_default() += 1;
        }
        queue.push_back(presented);
        Ok(())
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
            .pop_front()
            .or_else(|| self.queues.iter_mut().find_map(VecDeque::pop_front))?;
        for (party, _) in presented.parties() {
            if let Entry::Occupied(mut waiting) = self.waiting.entry(party) {
                *waiting.get_mut() -= 1;
                if *waiting.get() == 0 {
                    waiting.remove();
                }
            }
        }
        self.turns = if self.waiting.is_empty() { 0 } else { self.turns + 1 };
        Some(presented)
    }
}
