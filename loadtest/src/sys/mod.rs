//! The Linux calls that have no safe wrapper elsewhere. The crate's only `unsafe` is in here.

mod inbox;
mod outbox;
mod process;
mod socket;

pub(crate) use inbox::{Inbox, Read};
pub(crate) use outbox::{Outbox, Part};
pub(crate) use process::{catch_interrupts, check_interrupt, confine, cpu_time, pin};
pub(crate) use socket::{SOCKET_BUFFER, Socket};

/// The most messages in one `recvmmsg` or `sendmmsg`.
pub(crate) const BATCH: usize = 64;
