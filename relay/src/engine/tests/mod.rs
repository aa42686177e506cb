//! The engine on virtual time. `client/tests/session/` runs it against the client's state machine.

mod admission;
mod bandwidth;
mod forwarding;
mod lifecycle;
mod strangers;

use super::rig;
pub(crate) use super::rig::{Pair, Rig};
