//! The `wavry-master` daemon.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{FromArgMatches, Subcommand};
use tracing::{error, info};
use wavry_master::{Command, Master, Settings};
use wavry_service::reference::Reference;
use wavry_service::settings::Source;
use wavry_service::signals::{Signal, Signals};
use wavry_service::systemd;

/// With glibc's, Argon2's large blocks fragment the heap by hundreds of megabytes.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    wavry_service::exit_code(run().await)
}

async fn run() -> Result<()> {
    let command = Command::augment_subcommands(clap::Command::new("wavry-master"));
    let command = Reference::augment_subcommands(command)
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .long_about(None);
    let source = Source::<Settings>::new(command, std::env::args_os());
    let (settings, matches) = source.load()?;
    if matches.subcommand_name().is_some_and(Reference::has_subcommand) {
        return Reference::from_arg_matches(&matches)?.run(source.into_command());
    }
    wavry_service::logging::init(settings.log_level);
    if matches.subcommand().is_some() {
        return Command::from_arg_matches(&matches)?.run(settings).await;
    }
    wavry_service::allow_open_files();

    wavry_service::clock::until_plausible().await;
    let mut signals = Signals::install()?;
    let master = Master::start(settings).await?;
    systemd::ready("Serving");
    loop {
        let watch =
            systemd::watch(async || master.responsive().await, async || master.summary().await);
        let signal = tokio::select! {
            signal = signals.next() => signal,
            never = watch => match never {},
        };
        if signal != Signal::Reload {
            break;
        }
        systemd::reload(|| {
            let outcome = source.load().and_then(|(settings, _)| master.reload(settings));
            match &outcome {
                Ok(()) => info!("reloaded the settings"),
                Err(error) => error!("kept the old settings: {error:#}"),
            }
            outcome.is_ok()
        });
    }
    systemd::stopping(Duration::ZERO);
    master.shutdown().await;
    info!("stopped");
    Ok(())
}
