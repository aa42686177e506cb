//! The limits that an operator can set.

use std::time::Duration;

/// `Settings` describes each of these. They can change while the relay runs.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) max_sessions: u32,
    pub(crate) bandwidth_kbps: u32,
    pub(crate) skew: Duration,
    pub(crate) source_packets: u32,
    pub(crate) source_bytes: u32,
    pub(crate) source_invalid: u32,
    pub(crate) subnet_invalid: u32,
    pub(crate) subnet_block: Duration,
    pub(crate) peer_presentations: u32,
    pub(crate) cookies: u32,
}

impl Limits {
    /// How many sessions the relay remembers, counting those with nobody bound.
    pub(super) fn max_held(&self) -> u32 {
        self.max_sessions.saturating_mul(4).max(65_536)
    }
}
