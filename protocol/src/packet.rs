//! The layout of the datagrams between a peer and a relay.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::{Role, SessionId};

const MAGIC: u8 = 0x57;
const VERSION: u8 = 2;
const FLAG_HOST: u8 = 0b01;
const FLAG_RELAY: u8 = 0b10;

/// The longest datagram.
pub const MAX_LEN: usize = 1500;
/// The length of the header on every packet.
pub const HEADER_LEN: usize = 20;
/// Where a tagged packet's body begins: after the header, sequence number and tag.
pub const BODY_OFFSET: usize = 36;
/// The length of the shortest HELLO.
pub const HELLO_LEN: usize = 64;
/// The length of a COOKIE, and so of the shortest packet that a relay answers with one.
pub const COOKIE_LEN: usize = 54;
/// The length of a LEASE_REJECT.
pub const REJECT_LEN: usize = 38;
/// The shortest body of a PING.
pub const MIN_PING_BODY: usize = 28;
const MIN_PRESENT_LEN: usize = 140;

/// Declares an enum whose variants have fixed numbers on the wire.
macro_rules! numbered {
    ($(#[$doc:meta])* $name:ident: $int:ident { $($(#[$about:meta])* $variant:ident = $number:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[repr($int)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$about])* $variant = $number,)*
        }

        impl $name {
            /// The variant with this number, if there is one.
            #[inline]
            pub const fn from_wire(number: $int) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

numbered! {
    /// A packet's type.
    Kind: u8 {
        /// A peer presents a lease.
        LeasePresent = 0x01,
        /// The relay accepts it.
        LeaseAck = 0x02,
        /// The relay refuses it.
        LeaseReject = 0x03,
        /// A peer asks for a cookie.
        Hello = 0x05,
        /// The relay gives one.
        Cookie = 0x06,
        /// Data for the other peer.
        Forward = 0x10,
        /// A peer's keep-alive or probe.
        Ping = 0x11,
        /// The relay's echo of it.
        Pong = 0x12,
        /// Either side ends the binding.
        Close = 0x13,
        /// The relay will stop soon.
        Drain = 0x14,
    }
}

numbered! {
    /// Why a relay refused a lease.
    RejectCode: u16 {
        /// The lease has run out.
        Expired = 1,
        /// The presentation or the lease is wrong.
        Invalid = 2,
        /// The lease is for another relay.
        WrongRelay = 3,
        /// The relay is at capacity or draining.
        Full = 4,
        /// The lease was revoked or replaced.
        Revoked = 5,
        /// The peer or its address has presented too often.
        RateLimited = 6,
        /// The lease has not begun: a clock is wrong.
        NotYetValid = 7,
    }
}

numbered! {
    /// Why a binding ended.
    CloseCode: u16 {
        /// The peer has finished.
        Done = 0,
        /// The lease ran out.
        Expired = 1,
        /// The lease was revoked.
        Revoked = 5,
        /// The peer fell silent, or its partner never came.
        Idle = 8,
        /// The relay is stopping.
        ShutDown = 9,
    }
}

/// A datagram is not a packet of this protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed packet")]
pub struct Malformed;

/// The 20 bytes that begin every packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The packet's type.
    pub kind: Kind,
    /// The sender's role or, on a packet that the relay made, the addressee's.
    pub role: Role,
    /// Whether the relay made the packet.
    pub from_relay: bool,
    /// The session.
    pub session: SessionId,
}

impl Header {
    /// The header of a packet that a peer makes.
    pub const fn from_peer(kind: Kind, role: Role, session: SessionId) -> Self {
        Self { kind, role, from_relay: false, session }
    }

    /// The header of a packet that the relay makes for the peer with `role`.
    pub const fn to_peer(kind: Kind, role: Role, session: SessionId) -> Self {
        Self { kind, role, from_relay: true, session }
    }

    /// The header's bytes.
    #[inline]
    pub fn encode(&self) -> [u8; HEADER_LEN] {
        let flags = self.role as u8 | if self.from_relay { FLAG_RELAY } else { 0 };
        concat(&[&[MAGIC, VERSION, self.kind as u8, flags], self.session.as_bytes()])
    }

    #[inline]
    fn decode(bytes: &[u8; HEADER_LEN]) -> Option<Self> {
        let [MAGIC, VERSION, kind, flags @ 0..=3, session @ ..] = *bytes else {
            return None;
        };
        Some(Self {
            kind: Kind::from_wire(kind)?,
            role: if flags & FLAG_HOST == 0 { Role::Client } else { Role::Host },
            from_relay: flags & FLAG_RELAY != 0,
            session: SessionId::from_bytes(session),
        })
    }
}

/// A relay's proof that a peer receives at its address.
pub type Cookie = [u8; 16];

/// A datagram whose type, origin flag and length agree. Nothing in it is authenticated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The header.
    pub header: Header,
    /// What follows it.
    pub content: Content<'a>,
}

/// What follows a header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content<'a> {
    /// HELLO.
    Hello,
    /// COOKIE.
    Cookie {
        /// What to present.
        cookie: Cookie,
        /// The peer's address as the relay sees it.
        observed: SocketAddr,
    },
    /// LEASE_PRESENT; [`crate::binding::Opened`] reads the rest.
    Present {
        /// The cookie presented.
        cookie: Cookie,
    },
    /// LEASE_ACK; [`crate::binding::Presentation::finish`] reads the rest.
    Ack,
    /// LEASE_REJECT.
    Reject {
        /// The cookie that was presented.
        cookie: Cookie,
        /// Why.
        code: RejectCode,
    },
    /// FORWARD, PING, PONG, CLOSE or DRAIN; [`crate::TagKey::verifies`] checks it.
    Tagged {
        /// The sequence number.
        seq: u64,
        /// The body.
        body: &'a [u8],
    },
}

impl<'a> Packet<'a> {
    /// Reads one datagram.
    #[inline(always)]
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Malformed> {
        Self::decode(datagram).ok_or(Malformed)
    }

    #[inline(always)]
    fn decode(datagram: &'a [u8]) -> Option<Self> {
        let (header, rest) = datagram.split_first_chunk()?;
        let header = Header::decode(header)?;
        let content = match (header.kind, header.from_relay, datagram.len()) {
            (_, _, len) if len > MAX_LEN => return None,
            (Kind::Forward, false, _) | (Kind::Close, _, 38..) | (Kind::Drain, true, 40..) => {
                tagged(rest)?
            }
            (Kind::Ping, false, len) | (Kind::Pong, true, len)
                if len >= BODY_OFFSET + MIN_PING_BODY =>
            {
                tagged(rest)?
            }
            (Kind::Hello, false, HELLO_LEN..) => Content::Hello,
            (Kind::LeasePresent, false, MIN_PRESENT_LEN..) => {
                Content::Present { cookie: *rest.first_chunk()? }
            }
            (Kind::LeaseAck, true, _) => Content::Ack,
            (Kind::Cookie, true, _) => {
                let (&cookie, rest) = rest.split_first_chunk()?;
                let (&ip, rest) = rest.split_first_chunk::<16>()?;
                let port = u16::from_be_bytes(*rest.first_chunk()?);
                Content::Cookie {
                    cookie,
                    observed: (Ipv6Addr::from(ip).to_canonical(), port).into(),
                }
            }
            (Kind::LeaseReject, true, _) => {
                let (&cookie, rest) = rest.split_first_chunk()?;
                let code = RejectCode::from_wire(u16::from_be_bytes(*rest.first_chunk()?))?;
                Content::Reject { cookie, code }
            }
            _ => return None,
        };
        Some(Self { header, content })
    }
}

#[inline(always)]
fn tagged(rest: &[u8]) -> Option<Content<'_>> {
    let seq = u64::from_be_bytes(*rest.first_chunk()?);
    Some(Content::Tagged { seq, body: rest.get(BODY_OFFSET - HEADER_LEN..)? })
}

/// Makes a HELLO.
pub fn hello(role: Role, session: SessionId) -> [u8; HELLO_LEN] {
    concat(&[&Header::from_peer(Kind::Hello, role, session).encode()])
}

/// Makes a COOKIE for the peer at `observed`.
pub fn cookie(
    role: Role,
    session: SessionId,
    cookie: Cookie,
    observed: SocketAddr,
) -> [u8; COOKIE_LEN] {
    let ip = match observed.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    let header = Header::to_peer(Kind::Cookie, role, session).encode();
    concat(&[&header, &cookie, &ip.octets(), &observed.port().to_be_bytes()])
}

/// Makes a LEASE_REJECT.
pub fn reject(
    role: Role,
    session: SessionId,
    cookie: Cookie,
    code: RejectCode,
) -> [u8; REJECT_LEN] {
    let header = Header::to_peer(Kind::LeaseReject, role, session).encode();
    concat(&[&header, &cookie, &(code as u16).to_be_bytes()])
}

/// Lays `parts` end to end and pads with zeros.
#[inline(always)]
pub(crate) fn concat<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut bytes = [0; N];
    let mut at = 0;
    for part in parts {
        bytes[at..at + part.len()].copy_from_slice(part);
        at += part.len();
    }
    bytes
}
