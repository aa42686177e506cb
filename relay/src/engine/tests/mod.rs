//! The engine on virtual time.

mod admission;
mod bandwidth;
mod forwarding;
mod lifecycle;
mod moving;
mod network;
mod paths;

mod simulation;
mod strangers;

use super::rig;
pub(crate) use super::rig::{Pair, Rig};
