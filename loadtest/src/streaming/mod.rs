//! What a stream's receiver sees on bad networks, with a real master and real relays.
//!
//! Each round has new namespaces, daemons and sessions, so that none inherits another's back-off
//! or reputation. `emulator` joins the namespaces for `failover`, and `router` for `tcp`.

mod emulator;
mod executor;
pub(crate) mod failover;
mod report;
mod rig;
mod router;
mod strangers;
mod stream;
pub(crate) mod tcp;
mod trace;
mod waiting;
