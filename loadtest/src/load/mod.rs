//! The load: many peers on two sockets, sending from each session's client to its host.

mod generator;
mod handshake;
mod open;
mod peers;
mod stamp;
mod tracker;
mod workload;

pub(crate) use generator::{Counts, Framing, Generator, Path};
pub(crate) use handshake::{Handshake, SESSIONS_AT_ONCE, Step};
pub(crate) use peers::Peers;
pub(crate) use stamp::Stamp;
pub(crate) use workload::{Shape, Workload};
