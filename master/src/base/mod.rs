//! What every layer stands on: time, ids, errors, settings, the database, the bus, mail and SMS.

pub(crate) mod batcher;
pub(crate) mod bus;
pub(crate) mod clock;
pub(crate) mod clock_guard;
pub(crate) mod db;
pub(crate) mod error;
pub(crate) mod ids;
pub(crate) mod jobs;
pub(crate) mod latency;
pub(crate) mod names;
pub(crate) mod notify;
pub(crate) mod reloadable;
pub(crate) mod settings;
