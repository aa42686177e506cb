//! One end's TCP connections on the virtual network. They reorder nothing.

use std::net::{SocketAddr, SocketAddrV6};
use std::time::{Duration, Instant};

use wavry_client::session::Session;

#[derive(Default)]
pub(crate) struct TcpLeg {
    /// How much longer a packet takes than by UDP.
    pub(crate) detour: Duration,
    /// While set, nothing passes and no connection opens.
    pub(crate) stalled: bool,
    /// While set, its queue drops every large datagram.
    pub(crate) drops_large: bool,
    /// What the session calls each connection, and what the relay's engine does.
    pub(crate) connections: Vec<[SocketAddr; 2]>,
    dialled: Option<Instant>,
}

impl TcpLeg {
    /// Opens a connection once the session has wanted one for `time`.
    pub(crate) fn dial(&mut self, session: &mut Session, now: Instant, time: Duration) {
        self.dialled = self.dialled.or(Some(now)).filter(|_| session.wants_tcp() && !self.stalled);
        if self.dialled.take_if(|dialled| now >= *dialled + time).is_some() {
            // The engine knows a connection by a scope whose top bit is set.
            let scope = fastrand::u32(1 << 31..);
            let relay_side = SocketAddrV6::new("2001:db8::7".parse().unwrap(), 0, 0, scope);
            self.connections.push([session.tcp_opened(now).unwrap(), relay_side.into()]);
        }
    }

    pub(crate) fn passes(&self, len: usize) -> bool {
        !self.stalled && (!self.drops_large || len < 1000)
    }

    pub(crate) fn has(&self, relay_side: SocketAddr) -> bool {
        self.connections.iter().any(|it| it[1] == relay_side)
    }

    pub(crate) fn relay_side(&self, session_side: SocketAddr) -> Option<SocketAddr> {
        self.connections.iter().find(|it| it[0] == session_side).map(|it| it[1])
    }

    pub(crate) fn session_side(&self, relay_side: SocketAddr) -> SocketAddr {
        self.connections.iter().find(|it| it[1] == relay_side).unwrap()[0]
    }
}
