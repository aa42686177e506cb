//! A ring as a person names it.

use std::str::FromStr;

use wavry_client::{RingId, RingMark};
use wavry_protocol::ParseError;

#[derive(Clone, Copy)]
pub(crate) enum RingName {
    Mark(RingMark),
    /// All that the first release shows. It fits every fork of the ring too.
    Id(RingId),
}

impl RingName {
    pub(crate) fn id(self) -> RingId {
        match self {
            Self::Mark(RingMark { ring_id, .. }) | Self::Id(ring_id) => ring_id,
        }
    }
}

impl FromStr for RingName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        text.parse().map(Self::Id).or_else(|_| text.parse().map(Self::Mark))
    }
}
