//! The peers' addresses and sockets.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use wavry_protocol::Role;

use crate::sys::Socket;

/// The most sessions for which [`peer_ip`] has addresses.
pub(crate) const MAX_SESSIONS: usize = 1 << 21;

/// A peer's own loopback address. Those of the first 16,384 sessions each have a /24 to
/// themselves, since a relay limits unbound traffic by subnet.
pub(crate) fn peer_ip(session: usize, role: Role) -> Ipv4Addr {
    let block = 1 + role.index() + 2 * ((session >> 8) & 63);
    Ipv4Addr::new(127, block as u8, session as u8, 1 + (session >> 14) as u8)
}

/// One socket that stands in for every client, and one for every host.
pub(crate) struct Peers {
    sockets: [Socket; 2],
    pub(crate) sessions: usize,
}

impl Peers {
    pub(crate) fn open(sessions: usize) -> Result<Self> {
        let sockets = [Socket::on_all_loopback()?, Socket::on_all_loopback()?];
        sockets[Role::Host.index()].enable_gro()?;
        Ok(Self { sockets, sessions })
    }

    pub(crate) fn socket(&self, role: Role) -> &Socket {
        &self.sockets[role.index()]
    }

    pub(crate) fn address(&self, session: usize, role: Role) -> SocketAddrV4 {
        SocketAddrV4::new(peer_ip(session, role), self.socket(role).port())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn ips(sessions: impl Iterator<Item = usize>) -> impl Iterator<Item = Ipv4Addr> {
        sessions.flat_map(|session| Role::BOTH.map(|role| peer_ip(session, role)))
    }

    #[test]
    fn early_peers_each_have_a_subnet() {
        let subnets: HashSet<_> = ips(0..16_384).map(|ip| ip.to_bits() >> 8).collect();
        assert_eq!(subnets.len(), 2 * 16_384);
    }

    #[test]
    fn every_peer_has_its_own_address() {
        let all: HashSet<_> = ips((0..40_000).chain([MAX_SESSIONS - 1])).collect();
        assert_eq!(all.len(), 2 * 40_001);
        assert!(!all.contains(&Ipv4Addr::LOCALHOST));
    }
}
