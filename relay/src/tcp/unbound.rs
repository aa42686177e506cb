//! The connections through which no peer is bound, and which of them gives way to a new one.
//!
//! Refusing newcomers would let a stranger hold the relay shut with connections that stall.

use std::collections::HashMap;

use crate::engine::{ConnectionId, Path};

const MAX_UNBOUND: usize = 256;
const MAX_PER_ADDRESS: usize = 32;

/// Oldest first.
#[derive(Default)]
pub(super) struct Unbound(Vec<Path>);

impl Unbound {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns the connection that must close to make room: the oldest from the same address, or
    /// from the subnet that has the most.
    pub(super) fn insert(&mut self, path: Path) -> Option<ConnectionId> {
        self.0.push(path);
        let is_alike = |other: &&Path| other.source() == path.source();
        let evicted = if self.0.iter().filter(is_alike).count() > MAX_PER_ADDRESS {
            self.0.iter().find(is_alike)
        } else if self.0.len() > MAX_UNBOUND {
            let mut counts = HashMap::<_, usize>::new();
            self.0.iter().for_each(|path| *counts.entry(path.subnet()).or_default() += 1);
            // Of equals, the last is taken.
            self.0.iter().rev().max_by_key(|path| counts[&path.subnet()])
        } else {
            None
        };
        evicted?.connection().inspect(|&id| self.remove(id))
    }

    pub(super) fn remove(&mut self, id: ConnectionId) {
        self.0.retain(|path| path.connection() != Some(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn insert(unbound: &mut Unbound, ip: [u8; 4], number: usize) -> Option<ConnectionId> {
        unbound.insert(Path::over_tcp(ip.into(), ConnectionId::new(number as u32)))
    }

    #[test]
    fn an_address_over_its_share_loses_its_own_oldest() {
        let unbound = &mut Unbound::default();
        insert(unbound, [192, 0, 2, 1], 0);
        assert!((1..=MAX_PER_ADDRESS).all(|n| insert(unbound, [192, 0, 2, 2], n).is_none()));
        assert_eq!(insert(unbound, [192, 0, 2, 2], 99), Some(ConnectionId::new(1)));
    }

    #[test]
    fn when_there_is_no_room_the_subnet_with_the_most_loses_its_oldest() {
        let unbound = &mut Unbound::default();
        insert(unbound, [192, 0, 2, 1], 0);
        assert!((1..MAX_UNBOUND).all(|n| insert(unbound, [198, 51, 100, n as u8], n).is_none()));
        assert_eq!(insert(unbound, [203, 0, 113, 1], 999), Some(ConnectionId::new(1)));
        assert_eq!(unbound.len(), MAX_UNBOUND);
    }
}
