//! How evidence becomes a relay's score, state and Sybil flags. Nothing here reads a clock or the
//! database.

mod lifecycle;
mod networks;
mod observation;
mod score;
pub(crate) mod sybil;

pub(crate) use self::lifecycle::{Change, Facts, RelayState, Reputation};
#[cfg(test)]
pub(super) use self::networks::Place;
pub(crate) use self::networks::{Asns, Network};
pub(crate) use self::observation::{LONGEST_OUTAGE, Observation, Outcome, Route, is_outage};
pub(crate) use self::score::Parts;
