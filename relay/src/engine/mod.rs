//! Every decision that the relay makes, with no socket, thread or clock.
//!
//! Sessions are split into shards by id, and each shard has two halves that talk only by message.
//! The [`Forwarder`] sees every packet and holds plain state of a fixed size for each session.
//! The [`Registry`] does the public-key work and decides who is bound.

mod address_validator;
mod budget;
mod forwarder;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod handshake_queue;
#[cfg(any(test, feature = "fuzz", feature = "simulation"))]
#[allow(
    clippy::panic,
    clippy::unwrap_used,
    reason = "only tests, simulations and the fuzzer use it"
)]
#[cfg_attr(not(test), allow(dead_code))]
mod harness;
mod limits;
mod messages;
mod path;
mod penalty_box;
mod registry;
mod shared;
#[cfg(feature = "simulation")]
pub(crate) mod simulation;
#[cfg(test)]
pub(crate) mod tests;
mod time;
mod trust;
mod verdict;

pub(crate) use forwarder::{Forwarder, PacketSink};
pub(crate) use handshake_queue::{HandshakeQueue, Presented};
pub(crate) use limits::Limits;
pub(crate) use messages::{Command, Effect, Event, Output, Request};
pub(crate) use path::{ConnectionId, Path};
pub(crate) use registry::Registry;
pub(crate) use shared::{STEERING_OFFSET, Shared};
pub(crate) use time::{MonoTime, Now};
pub(crate) use trust::{Revoked, Trust};
pub(crate) use verdict::{Counts, DropReason};
