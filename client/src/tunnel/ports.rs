//! Sets of ports.

use std::fmt;
use std::ops::RangeInclusive;

/// What a port speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    /// Datagrams, which the tunnel neither repeats nor puts in order.
    Udp,
    /// Connections, each carried by a stream.
    Tcp,
}

/// The ports that a host offers. Port 0 is never among them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ports {
    /// First and last ports, in order. Ranges of one protocol neither overlap nor touch.
    ranges: Vec<(Protocol, u16, u16)>,
}

impl Ports {
    /// Whether `port` is in the set.
    pub fn contains(&self, protocol: Protocol, port: u16) -> bool {
        let after = self.ranges.partition_point(|&(it, first, _)| (it, first) <= (protocol, port));
        self.ranges[..after].last().is_some_and(|&(it, _, last)| it == protocol && port <= last)
    }

    /// The set as the fewest ranges, in order.
    pub fn ranges(&self) -> impl Iterator<Item = (Protocol, RangeInclusive<u16>)> {
        self.ranges.iter().map(|&(protocol, first, last)| (protocol, first..=last))
    }
}

impl FromIterator<(Protocol, RangeInclusive<u16>)> for Ports {
    fn from_iter<I: IntoIterator<Item = (Protocol, RangeInclusive<u16>)>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges
            .into_iter()
            .map(|(protocol, range)| (protocol, 1.max(*range.start()), *range.end()))
            .filter(|(_, first, last)| first <= last)
            .collect();
        ranges.sort_unstable();
        ranges.dedup_by(|(protocol, first, last), (earlier, _, reach)| {
            let joins = protocol == earlier && *first - 1 <= *reach;
            if joins {
                *reach = (*reach).max(*last);
            }
            joins
        });
        Self { ranges }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
        })
    }
}

/// Such as `UDP 47998-48000, TCP 22`.
impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (protocol, first, last)) in self.ranges.iter().enumerate() {
            write!(f, "{}{protocol} {first}", if index == 0 { "" } else { ", " })?;
            if first < last {
                write!(f, "-{last}")?;
            }
        }
        if self.ranges.is_empty() { f.write_str("no port") } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::Protocol::{Tcp, Udp};
    use super::*;

    #[test]
    fn a_set_holds_what_was_named_and_nothing_beside_it() {
        let named = [
            (Tcp, 22..=22),
            (Udp, 7..=9),
            (Udp, 0..=2),
            (Udp, 5..=6),
            (Udp, 8..=8),
            (Tcp, 65_535..=65_535),
        ];
        let ports = Ports::from_iter(named);
        assert_eq!(ports.to_string(), "UDP 1-2, UDP 5-9, TCP 22, TCP 65535");
        let held = |protocol| -> Vec<_> {
            (0..=u16::MAX).filter(|&port| ports.contains(protocol, port)).collect()
        };
        assert_eq!((held(Udp), held(Tcp)), (vec![1, 2, 5, 6, 7, 8, 9], vec![22, 65_535]));
    }
}
