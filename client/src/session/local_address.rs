//! This end's place on the network: the addresses of its socket, and changes to them.

use std::net::SocketAddr;
use std::time::Instant;

use super::Session;

impl Session {
    /// Gives the socket's addresses on this machine's interfaces, which a device on the same
    /// network may be able to reach.
    pub fn set_local_addresses(&mut self, now: Instant, addresses: Vec<SocketAddr>) {
        self.paths.direct.set_local(now, addresses);
    }

    /// Says that the local address has changed, which saves finding out.
    pub fn moved(&mut self, now: Instant) {
        self.paths.relay.restart_handshake(now);
        self.paths.direct.abandon(now);
    }

    /// Whether to move to a new socket, for a fresh start at the NATs.
    pub(crate) fn take_rebind_request(&mut self) -> bool {
        std::mem::take(&mut self.paths.direct.wants_new_port)
    }

    pub(crate) fn bindings(&self) -> u64 {
        self.paths.relay.bindings
    }

    pub(crate) fn relay_addresses(&self) -> &[SocketAddr] {
        self.paths.relay.addresses()
    }
}
