//! The sealed messages with which the two ends look after their paths.

use std::net::{Ipv6Addr, SocketAddr};

use super::kind;

/// How many addresses one end may offer.
pub(in crate::session) const MAX_CANDIDATES: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::session) enum Control {
    Echo(Echo),
    Candidates(Candidates),
    /// Asks for its nonce back, on a direct path.
    Probe(u64),
    Proof(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::session) struct Echo {
    pub(in crate::session) number: u32,
    pub(in crate::session) reply: bool,
    /// The sender has data flowing.
    pub(in crate::session) busy: bool,
    /// The sender asks for padding.
    pub(in crate::session) pad: bool,
    /// The sender reaches the relay by TCP.
    pub(in crate::session) tcp: bool,
    /// The largest packet that passes between the sender and the relay.
    pub(in crate::session) leg: u16,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::session) struct Candidates {
    /// The number of the sender's attempt, from 1.
    pub(in crate::session) attempt: u32,
    /// The receiver's attempt for which the sender has opened its NAT, or 0.
    pub(in crate::session) primed: u32,
    /// The sender has a direct path.
    pub(in crate::session) found: bool,
    pub(in crate::session) addresses: Vec<SocketAddr>,
}

impl Control {
    /// Whether it is numbered apart from the rest, so that its loss does not count as any.
    pub(super) fn is_probe(&self) -> bool {
        matches!(self, Self::Probe(_) | Self::Proof(_))
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        match self {
            Self::Echo(Echo { number, reply, busy, pad, tcp, leg }) => {
                let flags = u8::from(*reply)
                    | u8::from(*busy) << 1
                    | u8::from(*pad) << 2
                    | u8::from(*tcp) << 3;
                [&[kind::ECHO, flags][..], &number.to_be_bytes(), &leg.to_be_bytes()].concat()
            }
            Self::Candidates(Candidates { attempt, primed, found, addresses }) => {
                let mut bytes = vec![kind::CANDIDATES, u8::from(*found)];
                bytes.extend([attempt, primed].into_iter().flat_map(|n| n.to_be_bytes()));
                for address in addresses {
                    bytes.extend(match address {
                        SocketAddr::V4(address) => address.ip().to_ipv6_mapped().octets(),
                        SocketAddr::V6(address) => address.ip().octets(),
                    });
                    bytes.extend(address.port().to_be_bytes());
                }
                bytes
            }
            Self::Probe(nonce) => [&[kind::PROBE][..], &nonce.to_be_bytes()].concat(),
            Self::Proof(nonce) => [&[kind::PROOF][..], &nonce.to_be_bytes()].concat(),
        }
    }

    /// Further bytes are ignored, so that a later release can add fields.
    pub(super) fn decode(kind: u8, rest: &[u8]) -> Option<Self> {
        match kind {
            kind::ECHO => {
                let &[flags, number @ .., high, low] = rest.first_chunk::<7>()?;
                let [reply, busy, pad, tcp] = [1, 2, 4, 8].map(|bit| flags & bit != 0);
                let (number, leg) = (u32::from_be_bytes(number), u16::from_be_bytes([high, low]));
                Some(Self::Echo(Echo { number, reply, busy, pad, tcp, leg }))
            }
            kind::CANDIDATES => {
                let (&[flags, attempt @ ..], rest) = rest.split_first_chunk::<5>()?;
                let (&primed, rest) = rest.split_first_chunk()?;
                let address = |&[ip @ .., high, low]: &[u8; 18]| {
                    (Ipv6Addr::from(ip).to_canonical(), u16::from_be_bytes([high, low])).into()
                };
                Some(Self::Candidates(Candidates {
                    attempt: u32::from_be_bytes(attempt),
                    primed: u32::from_be_bytes(primed),
                    found: flags & 1 != 0,
                    addresses: rest
                        .as_chunks()
                        .0
                        .iter()
                        .take(MAX_CANDIDATES)
                        .map(address)
                        .collect(),
                }))
            }
            kind::PROBE => Some(Self::Probe(u64::from_be_bytes(*rest.first_chunk()?))),
            kind::PROOF => Some(Self::Proof(u64::from_be_bytes(*rest.first_chunk()?))),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_messages_have_the_documented_bytes() {
        let echo = Echo { number: 7, reply: true, busy: false, pad: true, tcp: true, leg: 1472 };
        let addresses = vec!["192.0.2.1:258".parse().unwrap()];
        let candidates = Candidates { attempt: 2, primed: 1, found: true, addresses };
        for (message, bytes) in [
            (Control::Echo(echo), "07 0d 00000007 05c0"),
            (
                Control::Candidates(candidates),
                "08 01 00000002 00000001 00000000000000000000ffffc0000201 0102",
            ),
            (Control::Probe(9), "09 0000000000000009"),
            (Control::Proof(9), "0a 0000000000000009"),
        ] {
            let bytes = hex::decode(bytes.replace(' ', "")).unwrap();
            assert_eq!(message.encode(), bytes);
            assert_eq!(Control::decode(bytes[0], &bytes[1..]).as_ref(), Some(&message));
            for cut in 1..bytes.len() {
                assert_ne!(Control::decode(bytes[0], &bytes[1..cut]).as_ref(), Some(&message));
            }
        }
    }
}
