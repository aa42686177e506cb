//! A bounded table of flows.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::tunnel::wire::Flow;

pub(super) const MAX_FLOWS: usize = 1024;
/// What RFC 4787 recommends to a NAT, so programs are used to it.
const IDLE: Duration = Duration::from_secs(5 * 60);

pub(super) struct Table<T>(HashMap<Flow, (Instant, T)>);

impl<T> Table<T> {
    pub(super) fn new() -> Self {
        Self(HashMap::new())
    }

    pub(super) fn contains(&self, flow: Flow) -> bool {
        self.0.contains_key(&flow)
    }

    /// Finds a flow, and notes that it is in use.
    pub(super) fn touch(&mut self, now: Instant, flow: Flow) -> Option<&mut T> {
        let (used, entry) = self.0.get_mut(&flow)?;
        *used = now;
        Some(entry)
    }

    /// Adds a flow. If the table is full, returns the one that made room.
    pub(super) fn insert(&mut self, now: Instant, flow: Flow, entry: T) -> Option<T> {
        let evicted = if self.0.len() >= MAX_FLOWS { self.evict() } else { None };
        self.0.insert(flow, (now, entry));
        evicted
    }

    /// Removes the flow that has been idle longest.
    pub(super) fn evict(&mut self) -> Option<T> {
        let (&flow, _) = self.0.iter().min_by_key(|(_, (used, _))| used)?;
        self.0.remove(&flow).map(|(_, entry)| entry)
    }

    /// Removes those that have been idle too long, as the result is read.
    pub(super) fn expired(&mut self, now: Instant) -> impl Iterator<Item = T> {
        self.0.extract_if(move |_, (used, _)| now >= *used + IDLE).map(|(_, (_, entry))| entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_idlest_flow_makes_room_and_idle_ones_expire() {
        let (mut table, start) = (Table::new(), Instant::now());
        let at = |millis: u16| start + Duration::from_millis(millis.into());
        for number in 0..MAX_FLOWS as u16 {
            assert_eq!(table.insert(at(number), Flow::new(1, number), number), None);
        }
        table.touch(at(5000), Flow::new(1, 0));
        assert_eq!(table.insert(at(5000), Flow::new(2, 0), 9999), Some(1));
        assert_eq!(table.expired(at(1) + IDLE).count(), 0);
        assert_eq!(table.expired(at(4999) + IDLE).count(), MAX_FLOWS - 2);
        assert!(table.contains(Flow::new(1, 0)) && table.contains(Flow::new(2, 0)));
    }
}
