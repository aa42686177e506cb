//! Measures of the relay other than its speed beside its peers. All run on loopback.

pub(crate) mod delay;
pub(crate) mod junk;
pub(crate) mod presentations;
pub(crate) mod sessions;
pub(crate) mod workers;
