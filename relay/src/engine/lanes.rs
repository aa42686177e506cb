//! The queues in which presentations wait for public-key work.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::Ipv6Addr;

use wavry_protocol::packet::{Cookie, Header};

use super::{DropReason, Path};

/// So that one socket cannot fill a lane.
const PER_SOCKET: u8 = 32;

/// In the order that they are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    /// For a session that the relay holds.
    Held,
    New,
    /// From an address with too many invalid presentations.
    Slow,
}

impl Lane {
    fn capacity(self) -> usize {
        match self {
            Self::Held | Self::New => 1024,
            Self::Slow => 128,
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
    waiting: HashMap<(Ipv6Addr, u16), u8>,
}

impl Lanes {
    pub(crate) fn push(&mut self, presented: Presented) -> Result<(), DropReason> {
        let queue = &mut self.queues[presented.lane as usize];
        if queue.len() >= presented.lane.capacity() {
            return Err(DropReason::QueueFull);
        }
        let waiting = self.waiting.entry((presented.from.ip, presented.from.port)).or_default();
        if *waiting >= PER_SOCKET {
            return Err(DropReason::QueueFull);
        }
        *waiting += 1;
        queue.push_back(presented);
        Ok(())
    }

    pub(crate) fn pop(&mut self) -> Option<Presented> {
        let presented = self.queues.iter_mut().find_map(VecDeque::pop_front)?;
        if let Entry::Occupied(mut waiting) =
            self.waiting.entry((presented.from.ip, presented.from.port))
        {
            *waiting.get_mut() -= 1;
            if *waiting.get() == 0 {
                waiting.remove();
            }
        }
        Some(presented)
    }
}
