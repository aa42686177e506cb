//! The settings of this domain.

/// The settings of the master's accounts.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct AccountSettings {}
