//! The engine on virtual time.

mod admission;
mod bandwidth;
mod forwarding;
mod lifecycle;
mod moving;
mod network;
mod paths;
mod rig;
mod simulation;
mod strangers;

pub(crate) use rig::{Pair, Rig};
