//! This end's place on the network: the addresses of its socket, and changes to them.

use std::net::SocketAddr;
use std::time::Instant;

use super::{Session, is_connection};

impl Session {
    /// Gives the socket's addresses on this machine's interfaces, which a device on the same
    /// network may be able to reach.
    pub fn set_local_addresses(&mut self, now: Instant, addresses: Vec<SocketAddr>) {
        self.paths.direct.set_local(now, addresses);
    }

    /// Gives the public address that the router forwards to the socket, or says that it is gone.
    pub fn set_mapped_address(&mut self, now: Instant, address: Option<SocketAddr>) {
        self.paths.direct.set_mapped(now, address);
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

    /// The relay's address, if the session is bound there by UDP.
    pub(crate) fn bound_address(&self) -> Option<SocketAddr> {
        self.paths.relay.bound_address().filter(|&address| !is_connection(address))
    }

    pub(crate) fn relay_addresses(&self) -> &[SocketAddr] {
        self.paths.relay.addresses()
    }
}
