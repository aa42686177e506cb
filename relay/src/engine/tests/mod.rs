//! The engine on virtual time. `client/tests/session/` runs it against the client's state machine.

mod admission;
mod bandwidth;
mod forwarding;
mod lifecycle;
mod tcp;
mod unauthenticated;

use super::harness;
pub(crate) use super::harness::{Harness, Pair};
