//! The settings of this domain.

/// The settings of the master's keys.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct KeySettings {}
