//! The command line.

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::{bench, forwarder, revocation, tunnel};

/// Measures Wavry's relay beside bare forwarders and coturn. With no command, runs `bench`.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    bench: Box<bench::Options>,
}

#[derive(Subcommand)]
enum Command {
    /// Compare packets delivered per second of relay CPU time, on loopback
    Bench(Box<bench::Options>),
    /// Time how soon a revocation or a ban stops a stream at the relay
    Revocation(revocation::Options),
    /// Measure the client library, and iperf3 through `wavry host` and `wavry connect`
    Tunnel(tunnel::Options),
    /// Run a forwarder that checks nothing
    #[command(hide = true)]
    Forward(forwarder::Options),
}

pub(crate) fn run() -> Result<()> {
    let cli = Cli::parse();
    match cli.command.unwrap_or(Command::Bench(cli.bench)) {
        Command::Bench(options) => bench::run(&options),
        Command::Revocation(options) => revocation::run(&options),
        Command::Tunnel(options) => tunnel::run(&options),
        Command::Forward(options) => forwarder::run(&options),
    }
}
