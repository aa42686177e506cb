//! The command line.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::bench::Setup;
use crate::measures::{delay, junk, presentations, sessions, workers};
use crate::streaming::{failover, tcp};
use crate::trials::{crashes, master_flood, relay_flood, restart, soak};
use crate::{bench, control, forwarder, remote, revocation, tunnel};

/// Measures Wavry's relay beside bare forwarders and TURN servers. With no command, runs `bench`.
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
    /// Compare packets delivered per second of relay CPU time
    Bench(Box<bench::Options>),
    /// Compare one-way delay with a bare forwarder's, at half of peak load
    Delay(Setup),
    /// Measure memory and the cost of a packet with many live sessions
    Sessions(sessions::Options),
    /// Count the leases that one core checks in a second, beside a stream
    Presentations(Setup),
    /// Compare the cost of junk with that of a forwarded packet
    Junk(Setup),
    /// Show how two workers share the sessions
    Workers(Setup),
    /// Load a master with hosts, relays and requests for leases
    Master(control::Options),
    /// Find how many streams your own relay carries, from another machine
    Remote(remote::Options),
    /// Make a key for `remote` if there is none, and print the half that the relay needs
    Key {
        /// Where the key is kept
        file: PathBuf,
    },
    /// Time how soon a revocation or a ban stops a stream at the relay
    Revocation(revocation::Options),
    /// Measure the client library, and iperf3 through `wavry host` and `wavry connect`
    Tunnel(tunnel::Options),
    /// Time a stream's silence when its path or its relay fails
    Failover(failover::Options),
    /// Measure streams over TCP: clean, through a bottleneck, after a stall and beside a flood
    Tcp(tcp::Options),
    /// Kill a master at random moments, and check that all that it acknowledged is kept
    Crashes(crashes::Options),
    /// Restart a master under many hosts, and time their return
    Restart(restart::Options),
    /// Flood a relay with junk, HELLOs, replays and forged leases, under streams
    FloodRelay(relay_flood::Options),
    /// Flood a master with logins, slow requests and WebSockets that never read
    FloodMaster(master_flood::Options),
    /// Run with churn, key rotations and relay restarts, and check that nothing grows
    Soak(soak::Options),
    /// Run a forwarder that checks nothing
    #[command(hide = true)]
    Forward(forwarder::Options),
}

pub(crate) fn run() -> Result<()> {
    let cli = Cli::parse();
    match cli.command.unwrap_or(Command::Bench(cli.bench)) {
        Command::Bench(options) => bench::run(&options),
        Command::Delay(setup) => delay::run(&setup),
        Command::Sessions(options) => sessions::run(&options),
        Command::Presentations(setup) => presentations::run(&setup),
        Command::Junk(setup) => junk::run(&setup),
        Command::Workers(setup) => workers::run(&setup),
        Command::Master(options) => control::run(&options),
        Command::Remote(options) => remote::run(&options),
        Command::Key { file } => remote::show_key(&file),
        Command::Revocation(options) => revocation::run(&options),
        Command::Tunnel(options) => tunnel::run(&options),
        Command::Failover(options) => failover::run(&options),
        Command::Tcp(options) => tcp::run(&options),
        Command::Crashes(options) => crashes::run(&options),
        Command::Restart(options) => restart::run(&options),
        Command::FloodRelay(options) => relay_flood::run(&options),
        Command::FloodMaster(options) => master_flood::run(&options),
        Command::Soak(options) => soak::run(&options),
        Command::Forward(options) => forwarder::run(&options),
    }
}
