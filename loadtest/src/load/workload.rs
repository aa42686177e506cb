//! The patterns of traffic.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Workload {
    /// 100 sessions, bursts of 16 datagrams of 1,200 bytes, sent with GSO
    Video,
    /// 1,000 sessions, single datagrams of 200 bytes: nothing can be coalesced
    Scattered,
    /// 10 sessions, single datagrams of 1,200 bytes: only regrouping gives GSO
    Interleaved,
}

/// The sessions take turns, each sending one burst.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Shape {
    pub(crate) sessions: usize,
    /// The UDP payload as it reaches the relay, that relay's own header included.
    pub(crate) datagram_bytes: usize,
    pub(crate) burst: usize,
}

impl Workload {
    pub(crate) const fn shape(self) -> Shape {
        match self {
            Self::Video => Shape { sessions: 100, datagram_bytes: 1200, burst: 16 },
            Self::Scattered => Shape { sessions: 1000, datagram_bytes: 200, burst: 1 },
            Self::Interleaved => Shape { sessions: 10, datagram_bytes: 1200, burst: 1 },
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
