//! What the two ends of a tunnel say to each other.

use super::{Ports, Protocol};
use crate::session::MAX_DATAGRAM;
use crate::streams::ABANDONED;

/// The code with which an end stops reading because its program has closed the connection. What
/// the program had written is still to come.
pub(super) const PROGRAM_CLOSED: u32 = ABANDONED + 1;
/// The longest list of ports: every other port of both protocols.
pub(super) const MAX_LIST: usize = 65_536 * RANGE;

const RANGE: usize = 5;
const UDP: u8 = 17;
const TCP: u8 = 6;

/// What a client writes first on a stream.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Request {
    List,
    Connect(u16),
}

/// Why the host would not make a TCP connection.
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

/// The datagrams between one local source and one port of the host. It is their header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Flow([u8; 4]);

impl Request {
    pub(super) fn encode(self) -> [u8; 3] {
        match self {
            Self::List => [0; 3],
            Self::Connect(port) => [1, port.to_be_bytes()[0], port.to_be_bytes()[1]],
        }
    }

    pub(super) fn decode([kind, port @ ..]: [u8; 3]) -> Option<Self> {
        match kind {
            0 => Some(Self::List),
            1 => Some(Self::Connect(u16::from_be_bytes(port))),
            _ => None,
        }
    }
}

impl Refusal {
    pub(super) fn from_code(code: u32) -> Option<Self> {
        [Self::NotOffered, Self::NotListening, Self::Failed]
            .into_iter()
            .find(|&it| it as u32 == code)
    }
}

impl Flow {
    pub(super) fn new(port: u16, number: u16) -> Self {
        Self((u32::from(port) << 16 | u32::from(number)).to_be_bytes())
    }

    /// Splits a message into its flow and its datagram.
    pub(super) fn split(message: &[u8]) -> Option<(Self, &[u8])> {
        let (header, datagram) = message.split_first_chunk()?;
        (datagram.len() <= MAX_DATAGRAM).then_some((Self(*header), datagram))
    }

    pub(super) fn port(self) -> u16 {
        u16::from_be_bytes([self.0[0], self.0[1]])
    }

    pub(super) fn header(&self) -> &[u8] {
        &self.0
    }
}

pub(super) fn encode_list(ports: &Ports) -> Vec<u8> {
    let mut list = Vec::new();
    for (protocol, range) in ports.ranges() {
        list.push(if protocol == Protocol::Udp { UDP } else { TCP });
        list.extend([range.start(), range.end()].into_iter().flat_map(|port| port.to_be_bytes()));
    }
    list
}

/// Ranges of protocols that this release does not know are passed over.
pub(super) fn decode_list(list: &[u8]) -> Option<Ports> {
    let (ranges, rest) = list.as_chunks::<RANGE>();
    let ranges = ranges.iter().filter_map(|&[protocol, a, b, c, d]| {
        let protocol = match protocol {
            UDP => Protocol::Udp,
            TCP => Protocol::Tcp,
            _ => return None,
        };
        Some((protocol, u16::from_be_bytes([a, b])..=u16::from_be_bytes([c, d])))
    });
    (rest.is_empty() && list.len() <= MAX_LIST).then(|| ranges.collect())
}

#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(input: &[u8]) {
    if let Some(ports) = decode_list(input) {
        assert_eq!(decode_list(&encode_list(&ports)), Some(ports));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_as_the_protocol_gives_them() {
        let ports = Ports::from_iter([(Protocol::Tcp, 22..=22), (Protocol::Udp, 256..=258)]);
        let list = [17, 1, 0, 1, 2, 6, 0, 22, 0, 22];
        assert_eq!((encode_list(&ports), decode_list(&list)), (list.to_vec(), Some(ports)));
        assert_eq!(Request::Connect(258).encode(), [1, 1, 2]);
        assert_eq!(Request::decode([1, 1, 2]), Some(Request::Connect(258)));
        assert_eq!(Flow::split(&[1, 2, 0, 7, 9]), Some((Flow::new(258, 7), &[9][..])));
    }

    #[test]
    fn malformed_messages_are_refused() {
        assert_eq!(decode_list(&[17, 1, 0, 1]), None);
        assert_eq!(decode_list(&vec![6; MAX_LIST + RANGE]), None);
        assert_eq!(decode_list(&[99, 0, 1, 0, 1, 6, 0, 9, 0, 8]), Some(Ports::default()));
        assert_eq!(Request::decode([2, 0, 0]), None);
        assert_eq!((Flow::split(&[0; 3]), Flow::split(&vec![0; MAX_DATAGRAM + 5])), (None, None));
    }
}
