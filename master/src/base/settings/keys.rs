//! Settings for the master's keys.

use std::path::PathBuf;

use clap::value_parser;

/// The settings of the master's keys.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct KeySettings {
    /// The file of the key that encrypts all others [default: storage.key in the data folder]
    #[arg(long, value_name = "FILE")]
    pub storage_key_file: Option<PathBuf>,

    /// The systemd credential that holds the storage key, in place of a file
    #[arg(long, value_name = "NAME")]
    pub storage_key_credential: Option<String>,

    /// A shell command that prints the storage key, in place of a file
    #[arg(long, value_name = "COMMAND")]
    pub storage_key_command: Option<String>,

    /// How long a signing or encryption key is used
    #[arg(long, value_name = "N", default_value_t = 90)]
    #[arg(value_parser = value_parser!(u32).range(7..=366))]
    pub key_rotation_days: u32,

    /// How long relays still accept a signing key that has been replaced
    #[arg(long, value_name = "N", default_value_t = 14)]
    #[arg(value_parser = value_parser!(u32).range(1..=28))]
    pub signing_overlap_days: u32,

    /// How long a replaced encryption key is still read; never less than its tokens last
    #[arg(long, value_name = "N", default_value_t = 3600)]
    #[arg(value_parser = value_parser!(u64).range(900..=7 * 86_400))]
    pub encryption_overlap_secs: u64,

    /// How long a signing key is published before it signs; relays pull every 30 seconds
    #[arg(long, value_name = "N", default_value_t = 120)]
    #[arg(value_parser = value_parser!(u64).range(60..=3600))]
    pub key_notice_secs: u64,
}
