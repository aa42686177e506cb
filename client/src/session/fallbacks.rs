//! The other ways to the relay: TCP, and its addresses on the master's own network.
//!
//! These methods serve the library's own driver and its tests. They are no part of the interface.

use std::net::SocketAddr;
use std::time::Instant;

use super::Session;

#[doc(hidden)]
impl Session {
    /// Says that the first lease's relay has TCP.
    pub fn offer_tcp(&mut self) {
        self.paths.relay.tcp.offered = true;
    }

    /// Whether to open a connection to the relay.
    pub fn wants_tcp(&self) -> bool {
        self.paths.relay.wants_connection() && !self.is_over()
    }

    /// Whether to ask the master for a relay that has TCP.
    pub fn needs_tcp(&self) -> bool {
        self.paths.relay.needs_tcp(self.paths.peer_is_on_tcp)
    }

    /// Returns the address that stands for a new connection, or `None` if it is not wanted.
    pub fn tcp_opened(&mut self, now: Instant) -> Option<SocketAddr> {
        self.paths.relay.on_connected(now)
    }

    /// Says that no connection could be made.
    pub fn tcp_failed(&mut self) {
        self.paths.relay.on_connect_failed();
    }

    /// Says that a message has come through a connection, with datagrams or none.
    pub fn tcp_heard(&mut self, connection: SocketAddr) {
        self.paths.relay.on_connection_alive(connection);
    }

    /// Says that a connection has ended.
    pub fn tcp_closed(&mut self, now: Instant, connection: SocketAddr) {
        self.paths.relay.on_disconnected(now, connection);
    }

    /// Whether a connection must stay open. Packets may still come just after it need not.
    pub fn uses_tcp(&self, connection: SocketAddr) -> bool {
        self.paths.relay.uses_connection(connection) && !self.is_over()
    }

    /// Gives the relay's addresses afresh, and those to try if they do not answer.
    pub fn set_relay_addresses(&mut self, public: Vec<SocketAddr>, local: Vec<SocketAddr>) {
        self.paths.relay.set_addresses(public, local);
    }
}
