//! An account's dealings with the master over rings: its own, and those of other users.

mod enrol;
mod peers;
mod pins;
mod sync;

pub(crate) use self::peers::check_key;
