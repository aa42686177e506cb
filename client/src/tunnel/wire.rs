//! What the two ends of a tunnel say to each other.

use std::ops::{Deref, RangeInclusive};

use super::notice::{Limit, Notice, Refusal};
use super::{Ports, Protocol};
use crate::session::MAX_DATAGRAM;
use crate::streams::ABANDONED;

/// The code with which an end stops reading because its program has closed the connection. What
/// the program had written is still to come.
pub(super) const PROGRAM_CLOSED: u32 = ABANDONED + 1;
/// The longest list of ports: every other port of both protocols.
pub(super) const MAX_LIST: usize = 65_536 * RANGE;

/// The host's first byte on a control stream.
pub(super) const AGREED: u8 = 0;
/// The length of a notice.
pub(super) const NOTICE: usize = 5;
/// The flows' numbers that a short header gives by their low byte. No number begins with such a
/// byte, so a header's third byte tells its length, in whatever order messages arrive.
pub(super) const SHORT_NUMBERS: RangeInclusive<u16> = 0xf000..=0xf0ef;
pub(super) const LONG_NUMBERS: RangeInclusive<u16> = 0xf0f0..=0xffff;

const LONG_HEADER: u8 = 0xf0;
const RANGE: usize = 5;
const UDP: u8 = 17;
const TCP: u8 = 6;

/// What a client writes first on a stream.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Request {
    List,
    Connect(u16),
    Control,
}

/// The datagrams between one local source and one port of the host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Flow {
    port: u16,
    number: u16,
}

/// The bytes before a flow's datagram.
pub(super) struct Header {
    bytes: [u8; 4],
    len: usize,
}

impl Request {
    pub(super) fn encode(self) -> [u8; 3] {
        match self {
            Self::List => [0; 3],
            Self::Connect(port) => [1, port.to_be_bytes()[0], port.to_be_bytes()[1]],
            Self::Control => [2, 0, 0],
        }
    }

    pub(super) fn decode([kind, port @ ..]: [u8; 3]) -> Option<Self> {
        match kind {
            0 => Some(Self::List),
            1 => Some(Self::Connect(u16::from_be_bytes(port))),
            2 => Some(Self::Control),
            _ => None,
        }
    }
}

impl Flow {
    pub(super) fn new(port: u16, number: u16) -> Self {
        Self { port, number }
    }

    /// Splits a message into its flow and its datagram. `short` is whether its header may be.
    pub(super) fn split(message: &[u8], short: bool) -> Option<(Self, &[u8])> {
        let (&port, rest) = message.split_first_chunk()?;
        let (number, datagram) = match *rest {
            [low, ref datagram @ ..] if short && low < LONG_HEADER => {
                ([LONG_HEADER, low], datagram)
            }
            [high, low, ref datagram @ ..] => ([high, low], datagram),
            _ => return None,
        };
        let flow = Self::new(u16::from_be_bytes(port), u16::from_be_bytes(number));
        (datagram.len() <= MAX_DATAGRAM).then_some((flow, datagram))
    }

    pub(super) fn port(self) -> u16 {
        self.port
    }

    pub(super) fn has_short_header(self) -> bool {
        SHORT_NUMBERS.contains(&self.number)
    }

    /// `short` is whether the other end reads short ones.
    pub(super) fn header(self, short: bool) -> Header {
        let ([a, b], [high, low]) = (self.port.to_be_bytes(), self.number.to_be_bytes());
        if short && self.has_short_header() {
            Header { bytes: [a, b, low, 0], len: 3 }
        } else {
            Header { bytes: [a, b, high, low], len: 4 }
        }
    }
}

impl Deref for Header {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub(super) fn decode_refusal(code: u32) -> Option<Refusal> {
    [Refusal::NotOffered, Refusal::NotListening, Refusal::Failed]
        .into_iter()
        .find(|&it| it as u32 == code)
}

/// `None` for a TCP connection's refusal, which its own stream carries.
pub(super) fn encode_notice(notice: Notice) -> Option<[u8; NOTICE]> {
    let (kind, value) = match notice {
        Notice::Refused { protocol: Protocol::Tcp, .. } => return None,
        Notice::Refused { refusal, .. } => (1, refusal as u16),
        Notice::Split { fits, .. } => (2, fits),
        Notice::AtLimit { limit: Limit::Connections(most), .. } => (3, most),
        Notice::AtLimit { limit: Limit::Unread(most), .. } => (4, most),
        Notice::AtLimit { limit: Limit::Files, .. } => (5, 0),
    };
    let ([a, b], [c, d]) = (notice.port().1.to_be_bytes(), value.to_be_bytes());
    Some([kind, a, b, c, d])
}

/// `None` for one that this release does not know.
pub(super) fn decode_notice([kind, a, b, c, d]: [u8; NOTICE]) -> Option<Notice> {
    let (port, value) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
    Some(match kind {
        1 => Notice::Refused {
            protocol: Protocol::Udp,
            port,
            refusal: decode_refusal(value.into())?,
        },
        2 => Notice::Split { port, fits: value },
        3 => Notice::AtLimit { port, limit: Limit::Connections(value) },
        4 => Notice::AtLimit { port, limit: Limit::Unread(value) },
        5 => Notice::AtLimit { port, limit: Limit::Files },
        _ => return None,
    })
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

#[cfg(any(test, feature = "fuzz"))]
pub(crate) fn fuzz(input: &[u8]) {
    if let Some(ports) = decode_list(input) {
        assert_eq!(decode_list(&encode_list(&ports)), Some(ports));
    }
    if let Some(request) = input.first_chunk().copied().and_then(Request::decode) {
        assert_eq!(Request::decode(request.encode()), Some(request));
    }
    for notice in input.as_chunks().0.iter().copied().filter_map(decode_notice) {
        assert_eq!(encode_notice(notice).and_then(decode_notice), Some(notice));
    }
    if let Some((flow, datagram)) = Flow::split(input, false) {
        assert_eq!([&*flow.header(false), datagram].concat(), input);
    }
    // Either header of a flow reads the same, so it does not matter when the sender changes over.
    if let Some((flow, datagram)) = Flow::split(input, true) {
        for short in [false, true] {
            let message = [&*flow.header(short), datagram].concat();
            assert_eq!(Flow::split(&message, true), Some((flow, datagram)));
        }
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
        assert_eq!(Flow::split(&[1, 2, 0, 7, 9], false), Some((Flow::new(258, 7), &[9][..])));
        assert_eq!(Request::Control.encode(), [2, 0, 0]);
        let notice = Notice::Split { port: 258, fits: 1408 };
        assert_eq!(encode_notice(notice), Some([2, 1, 2, 5, 128]));
    }

    #[test]
    fn a_flow_is_the_same_under_either_header_and_an_earlier_host_reads_the_long_one() {
        assert_eq!(*Flow::new(258, 0xf007).header(true), [1, 2, 7]);
        for number in SHORT_NUMBERS.chain(LONG_NUMBERS) {
            let flow = Flow::new(258, number);
            for (written, read) in [(false, false), (false, true), (true, true)] {
                for datagram in [&[][..], &[0], &[0xff, 1]] {
                    let message = [&*flow.header(written), datagram].concat();
                    assert_eq!(Flow::split(&message, read), Some((flow, datagram)));
                }
            }
        }
    }

    #[test]
    fn seeded_bytes_keep_the_fuzz_targets_promises() {
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..20_000 {
            let bytes = [0, 1, 2, 3, 4, 5, 6, 17, 0xef, 0xf0, 0xff];
            fuzz(&(0..rng.usize(..11)).filter_map(|_| rng.choice(bytes)).collect::<Vec<_>>());
        }
    }

    #[test]
    fn malformed_messages_are_refused() {
        assert_eq!(decode_list(&[17, 1, 0, 1]), None);
        assert_eq!(decode_list(&vec![6; MAX_LIST + RANGE]), None);
        assert_eq!(decode_list(&[99, 0, 1, 0, 1, 6, 0, 9, 0, 8]), Some(Ports::default()));
        assert_eq!((Request::decode([3, 0, 0]), decode_notice([99, 0, 1, 0, 0])), (None, None));
        let long = vec![0; MAX_DATAGRAM + 5];
        assert_eq!((Flow::split(&[0; 3], false), Flow::split(&long, false)), (None, None));
        assert_eq!((Flow::split(&[0, 1, 0xf0], true), Flow::split(&long[1..], true)), (None, None));
    }
}
