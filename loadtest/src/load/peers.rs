//! The peers' addresses and sockets.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use wavry_protocol::Role;

use crate::network::Link;
use crate::sys::Socket;

/// One socket that stands in for every client, and one for every host.
pub(crate) struct Peers {
    sockets: [Socket; 2],
    pub(crate) sessions: usize,
    pub(crate) link: Link,
}

impl Peers {
    pub(crate) fn open(sessions: usize, link: Link) -> Result<Self> {
        let open = || Socket::on_all_addresses(link == Link::Loopback);
        let sockets = [open()?, open()?];
        sockets[Role::Host.index()].enable_gro()?;
        Ok(Self { sockets, sessions, link })
    }

    pub(crate) fn socket(&self, role: Role) -> &Socket {
        &self.sockets[role.index()]
    }

    pub(crate) fn ip(&self, session: usize, role: Role) -> Ipv4Addr {
        self.link.peer_ip(session, role)
    }

    pub(crate) fn address(&self, session: usize, role: Role) -> SocketAddrV4 {
        SocketAddrV4::new(self.ip(session, role), self.socket(role).port())
    }
}
