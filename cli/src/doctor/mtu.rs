//! Searching for the largest datagram that a path carries, and judging it.

use std::io;
use std::net::SocketAddr;

use wavry_protocol::packet::HELLO_LEN;

use super::check::{Check, Name::Mtu};

/// What a session takes for granted.
const NEEDED: usize = 1200;
/// Enough to find any size in three rounds.
const SIZES_PER_ROUND: usize = 12;

/// The answer lies from `arrived` to `ceiling`.
pub(super) struct Search {
    pub(super) arrived: usize,
    ceiling: usize,
}

impl Search {
    pub(super) fn new(relay: SocketAddr) -> Self {
        Self { arrived: HELLO_LEN, ceiling: on_ethernet(relay) }
    }

    /// The sizes to try next, largest first; none once the search is over.
    pub(super) fn sizes(&self) -> Vec<usize> {
        let step = self.ceiling.saturating_sub(self.arrived).div_ceil(SIZES_PER_ROUND).max(1);
        (self.arrived + 1..=self.ceiling).rev().step_by(step).collect()
    }

    /// Ends a round, in which nothing larger than `largest` arrived.
    pub(super) fn narrow(&mut self, largest: usize) {
        let lost = self.sizes().into_iter().rfind(|&size| size > largest);
        self.arrived = self.arrived.max(largest);
        self.ceiling = lost.map_or(self.arrived, |size| size - 1);
    }
}

/// The most that fits in 1,500 bytes, after the IP and UDP headers.
fn on_ethernet(relay: SocketAddr) -> usize {
    if relay.is_ipv4() { 1472 } else { 1452 }
}

pub(super) fn judge(relay: SocketAddr, largest: io::Result<usize>) -> Check {
    let bytes = match largest {
        Ok(bytes) => bytes,
        Err(error) => return Mtu.skipped(&error.to_string()).with("bytes", ()),
    };
    let mtu = bytes + 1500 - on_ethernet(relay);
    let found = format!("{bytes} bytes of UDP reach {relay} whole, an MTU of {mtu}");
    let check = match bytes {
        ..NEEDED => Mtu.failed(
            format!("only {found}, and sessions need {NEEDED}"),
            "raise the MTU of your VPN, tunnel or router to 1280 or more, or use another network",
        ),
        _ if mtu >= 1500 => Mtu.ok(format!("{found} or more")),
        _ => Mtu.ok(format!("{found}; larger datagrams are sent in pieces")),
    };
    check.with("bytes", bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_size_is_found_exactly_in_three_rounds() {
        for limit in HELLO_LEN..=1472 {
            let mut search = Search::new(([192, 0, 2, 1], 1).into());
            for _ in 0..3 {
                let largest = search.sizes().into_iter().find(|&size| size <= limit);
                search.narrow(largest.unwrap_or(HELLO_LEN));
            }
            assert_eq!((search.arrived, search.sizes()), (limit, vec![]));
        }
    }
}
