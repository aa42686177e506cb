//! The Linux calls that have no safe wrapper elsewhere. The crate's only `unsafe` is in here.

mod inbox;
mod namespace;
mod outbox;
mod process;
mod socket;
mod tun;

pub(crate) use inbox::{Inbox, Read};
pub(crate) use namespace::{
    current_network, enter_network, enter_new_network, enter_user_namespace, isolate,
    run_in_network,
};
pub(crate) use outbox::{Outbox, Part};
pub(crate) use process::{cap_memory, catch_interrupts, check_interrupt, confine, cpu_time, pin};
pub(crate) use socket::{SOCKET_BUFFER, Socket};
pub(crate) use tun::open_tun;

/// The most messages in one `recvmmsg` or `sendmmsg`.
pub(crate) const BATCH: usize = 64;
