//! What Wavry's programs need from the machine that they run on: settings, stored files, logs,
//! signals, systemd, man pages and the metrics address.
//!
//! This crate serves the workspace's own binaries. Its interface is not stable.

pub mod files;
#[cfg(feature = "daemon")]
pub mod logging;
#[cfg(feature = "daemon")]
pub mod monitor;
#[cfg(feature = "daemon")]
pub mod reference;
#[cfg(feature = "daemon")]
pub mod settings;
#[cfg(feature = "daemon")]
pub mod signals;
#[cfg(feature = "daemon")]
pub mod systemd;

use std::time::SystemTime;

use wavry_protocol::Timestamp;

/// Reads the wall clock.
pub fn wall_clock() -> Timestamp {
    SystemTime::now().into()
}

/// Ends a program: flushes the log, prints an error with its causes, and gives the exit status.
#[cfg(feature = "daemon")]
pub fn exit_code(result: anyhow::Result<()>) -> std::process::ExitCode {
    use std::process::ExitCode;

    logging::finish();
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    match error.downcast_ref::<clap::Error>() {
        Some(usage) => usage.exit(),
        None => eprintln!("error: {error:#}"),
    }
    ExitCode::FAILURE
}
