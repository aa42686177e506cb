//! The `wavry-relay` command.

mod commands;
mod daemon;
mod update;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Command, FromArgMatches, Subcommand};
use wavry_relay::Settings;
use wavry_service::logging;
use wavry_service::reference::Reference;
use wavry_service::settings::Source;

use crate::commands::Task;

fn main() -> ExitCode {
    wavry_service::exit_code(run())
}

fn run() -> Result<()> {
    let command = Reference::augment_subcommands(Task::augment_subcommands(Command::new(
        "wavry-relay",
    )))
    .version(env!("CARGO_PKG_VERSION"))
    .about(env!("CARGO_PKG_DESCRIPTION"))
    .after_help(
        "SIGHUP reloads the settings, SIGTERM drains and then stops, and SIGINT stops at once.",
    );
    let source = Source::<Settings>::new(command, std::env::args_os());
    let (settings, matches) = source.load()?;
    if matches.subcommand_name().is_some_and(Reference::has_subcommand) {
        return Reference::from_arg_matches(&matches)?.run(source.into_command());
    }
    // UDP has threads of its own, and only TCP gives the runtime much to do.
    let mut runtime = match settings.tcp_listen.is_empty() {
        true => tokio::runtime::Builder::new_current_thread(),
        false => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = runtime.thread_name("tcp").enable_all().build()?;
    let outcome = if matches.subcommand().is_some() {
        runtime.block_on(Task::from_arg_matches(&matches)?.run(&settings))
    } else {
        logging::init(settings.log_level);
        wavry_service::allow_open_files();
        runtime.block_on(daemon::serve(settings, &source))
    };
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
