//! Asking the routing table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// Global addresses that are never assigned, so that only a default route leads to them.
const ANYWHERE_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const ANYWHERE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// The address from which this machine would send to `to`, if it has a route. It sends nothing.
pub fn source_for(to: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(to).and_then(|()| socket.local_addr()).ok().map(|address| address.ip())
}

/// This machine's addresses on its default routes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DefaultSources {
    pub(crate) ipv4: Option<IpAddr>,
    pub(crate) ipv6: Option<IpAddr>,
}

impl DefaultSources {
    pub(crate) fn now() -> Self {
        Self {
            ipv4: source_for((ANYWHERE_V4, 9).into()),
            ipv6: source_for((ANYWHERE_V6, 9).into()),
        }
    }
}
