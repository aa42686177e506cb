//! What Wavry's programs need from the machine that they run on: settings, stored files, logs,
//! signals, systemd, man pages and the metrics address.
//!
//! This crate serves the workspace's own binaries. Its interface is not stable.

pub mod clock;
pub mod files;
#[cfg(feature = "daemon")]
pub mod logging;
#[cfg(feature = "daemon")]
pub mod monitor;
#[cfg(feature = "command")]
mod open_files;
#[cfg(feature = "command")]
pub mod reference;
pub mod secret_path;
#[cfg(feature = "daemon")]
pub mod settings;
#[cfg(feature = "daemon")]
pub mod signals;
#[cfg(feature = "command")]
pub mod systemd;

use std::time::SystemTime;

use wavry_protocol::Timestamp;

#[cfg(feature = "command")]
pub use self::open_files::allow_open_files;

/// Reads the wall clock.
pub fn wall_clock() -> Timestamp {
    SystemTime::now().into()
}

/// Ends a program: flushes the log, prints an error with its causes, and gives the exit status.
#[cfg(feature = "command")]
pub fn exit_code(result: anyhow::Result<()>) -> std::process::ExitCode {
    use std::process::ExitCode;

    #[cfg(feature = "daemon")]
    logging::finish();
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    match error.downcast_ref::<clap::Error>() {
        // Text in PEM begins with dashes, so it is taken for a flag.
        Some(usage) if quotes_a_key(usage) => {
            eprintln!(
                "error: an argument looks like a secret, so it is not shown; where a file is \
                 wanted, save the secret in one, and name that"
            );
            return ExitCode::from(2);
        }
        Some(usage) => usage.exit(),
        None => eprintln!("error: {error:#}"),
    }
    ExitCode::FAILURE
}

#[cfg(feature = "command")]
fn quotes_a_key(usage: &clap::Error) -> bool {
    let argument = usage.get(clap::error::ContextKind::InvalidArg).map(ToString::to_string);
    usage.kind() == clap::error::ErrorKind::UnknownArgument
        && argument.is_some_and(|it| secret_path::looks_like_a_key(&it))
}
