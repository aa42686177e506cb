//! Where a packet came from, and so how to answer it.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;

/// Names one TCP connection. Its top bit is set, which no interface's number has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ConnectionId(NonZeroU32);

impl ConnectionId {
    const FIRST: NonZeroU32 = NonZeroU32::new(1 << 31).expect("it is not zero");

    pub(crate) fn new(number: u32) -> Self {
        Self(Self::FIRST | number)
    }
}

/// A peer's address, with the socket and local address that it reached. IPv4 is always held in
/// its mapped form, so that limits see one address however it arrived.
///
/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Path {
    pub(crate) ip: Ipv6Addr,
    /// Unspecified unless the socket listens on a wildcard.
    pub(crate) local: Ipv6Addr,
    /// The interface of a link-local peer, or the connection of one on TCP.
    pub(crate) scope: u32,
    pub(crate) port: u16,
    /// The position of the listen address in the settings.
    pub(crate) socket: u16,
}

impl Path {
    pub(crate) fn new(peer: SocketAddr, socket: u16) -> Self {
        let (ip, scope) = match peer {
            SocketAddr::V4(peer) => (peer.ip().to_ipv6_mapped(), 0),
            SocketAddr::V6(peer) => (*peer.ip(), peer.scope_id()),
        };
        Self { ip, local: Ipv6Addr::UNSPECIFIED, scope, port: peer.port(), socket }
    }

    /// It has no port, since none would be of use to the peer, and belongs to no UDP socket.
    pub(crate) fn over_tcp(peer: IpAddr, connection: ConnectionId) -> Self {
        Self { scope: connection.0.get(), ..Self::new((peer, 0).into(), u16::MAX) }
    }

    #[inline]
    pub(crate) fn connection(&self) -> Option<ConnectionId> {
        NonZeroU32::new(self.scope).filter(|&it| it >= ConnectionId::FIRST).map(ConnectionId)
    }

    /// The peer's address, in the form that a socket of the given family takes.
    pub(crate) fn peer(&self, ipv6: bool) -> SocketAddr {
        match self.ip.to_canonical() {
            IpAddr::V4(ip) if !ipv6 => (ip, self.port).into(),
            _ => SocketAddrV6::new(self.ip, self.port, 0, self.scope).into(),
        }
    }

    #[inline]
    pub(super) fn is_same_peer(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }

    /// What tells one peer from another, whichever of the relay's addresses they reach.
    #[inline]
    pub(super) fn identity(&self) -> (Ipv6Addr, u16, u32) {
        (self.ip, self.port, self.scope)
    }

    /// What per-address limits count: an IPv4 address or an IPv6 /64.
    pub(crate) fn source(&self) -> u128 {
        self.prefix(32, 64)
    }

    /// A /24 or a /48.
    pub(crate) fn subnet(&self) -> u128 {
        self.prefix(24, 48)
    }

    fn prefix(&self, v4_bits: u32, v6_bits: u32) -> u128 {
        let host_bits =
            if self.ip.to_ipv4_mapped().is_some() { 32 - v4_bits } else { 128 - v6_bits };
        self.ip.to_bits() >> host_bits << host_bits
    }
}
