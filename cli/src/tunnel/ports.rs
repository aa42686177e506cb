//! Ports as they are written on the command line.

use std::ops::RangeInclusive;

/// Local ports, and as many of the host's that they lead to.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Mapping {
    /// The first local port, or 0 for any free ones.
    local: u16,
    pub(super) remote: RangeInclusive<u16>,
}

impl Mapping {
    pub(super) fn same(ports: RangeInclusive<u16>) -> Self {
        Self { local: *ports.start(), remote: ports }
    }

    /// Reads `PORTS` or `LOCAL:REMOTE`.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let Some((local, remote)) = text.split_once(':') else {
            return range(text).map(Self::same);
        };
        let remote = range(remote)?;
        if local.trim() == "0" {
            return Ok(Self { local: 0, remote });
        }
        match range(local)? {
            local if local.len() == remote.len() => Ok(Self { local: *local.start(), remote }),
            local => Err(format!(
                "the two sides must have as many ports, and have {} and {}",
                local.len(),
                remote.len()
            )),
        }
    }

    /// Each local port with the host's.
    pub(super) fn pairs(&self) -> impl Iterator<Item = (u16, u16)> {
        self.remote.clone().map(|remote| match self.local {
            0 => (0, remote),
            first => (first + (remote - self.remote.start()), remote),
        })
    }
}

/// Reads `PORT` or `FIRST-LAST`.
pub(super) fn range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let port = |text: &str| {
        let port = text.trim().parse().ok().filter(|&port| port != 0);
        port.ok_or_else(|| format!("{text:?} is not a port from 1 to 65535"))
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (port(first)?, port(last)?) {
        (first, last) if first <= last => Ok(first..=last),
        (first, last) => Err(format!("a range goes upwards, as in {last}-{first}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(text: &str) -> Result<Vec<(u16, u16)>, String> {
        Mapping::parse(text).map(|mapping| mapping.pairs().collect())
    }

    #[test]
    fn every_form_gives_its_pairs() {
        assert_eq!(pairs("5000").unwrap(), [(5000, 5000)]);
        assert_eq!(pairs("7-8").unwrap(), [(7, 7), (8, 8)]);
        assert_eq!(pairs("2222:22").unwrap(), [(2222, 22)]);
        assert_eq!(pairs("65534-65535:1-2").unwrap(), [(65_534, 1), (65_535, 2)]);
        assert_eq!(pairs("0:7-8").unwrap(), [(0, 7), (0, 8)]);
    }

    #[test]
    fn a_mistake_is_named() {
        for text in ["", "0", "65536", "1:0", "ssh", "1:2:3", "1-", "0-1:1-2", "10.0.0.1:22"] {
            assert!(pairs(text).unwrap_err().contains("is not a port"), "{text}");
        }
        assert!(pairs("9-7").unwrap_err().contains("7-9"));
        assert!(pairs("1:1-2").unwrap_err().contains("1 and 2"));
    }
}
