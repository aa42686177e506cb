//! What a tunnel has to tell its user.

use super::Protocol;

/// Something about one of the host's ports that the user can mend. The tunnel goes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Notice {
    /// The host could not pass a connection or a datagram on.
    Refused {
        /// What the port speaks.
        protocol: Protocol,
        /// The host's port.
        port: u16,
        /// Why not.
        refusal: Refusal,
    },
    /// A stream's datagrams are each being split into several packets. It comes once for a port.
    Split {
        /// The host's UDP port.
        port: u16,
        /// The longest datagram that would travel as one packet, in bytes.
        fits: u16,
    },
    /// The tunnel has run into a limit. It comes at most once a minute for a port and a limit.
    AtLimit {
        /// The host's TCP port that has most to do with it.
        port: u16,
        /// Which limit.
        limit: Limit,
    },
}

/// Why the host would not make a TCP connection, or could not deliver a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// It does not offer the port.
    NotOffered = 2,
    /// No program listens there.
    NotListening = 3,
    /// It could not, as when it has run out of file descriptors.
    Failed = 4,
}

/// What all of a session's TCP connections share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// This many connections. Callers of busy ports wait, and idle half-closed ones are reset.
    Connections(u16),
    /// This many connections whose program has stopped reading. Any more are reset.
    Unread(u16),
    /// The files that the process at one end may have open. Half-closed connections are reset.
    Files,
}

impl Notice {
    /// The host's port that it is about.
    pub(super) fn port(self) -> (Protocol, u16) {
        match self {
            Self::Refused { protocol, port, .. } => (protocol, port),
            Self::Split { port, .. } => (Protocol::Udp, port),
            Self::AtLimit { port, .. } => (Protocol::Tcp, port),
        }
    }
}
