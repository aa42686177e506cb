//! What every domain shares: the HTTP server, keys, the audit trail, rate limits, replicas, and
//! the checks for bans and the lockdown.

pub(crate) mod audit;
pub(crate) mod core;
pub(crate) mod http;
pub(crate) mod keys;
pub(crate) mod metrics;
pub(crate) mod origin;
pub(crate) mod rate_limits;
pub(crate) mod replicas;
pub(crate) mod shared_limits;
pub(crate) mod switches;
pub(crate) mod terms;
