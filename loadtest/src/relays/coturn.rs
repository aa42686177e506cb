//! Drives coturn: each client holds an allocation, with a channel bound to its host.
//!
//! The host needs no allocation of its own, so a packet crosses coturn once: its cheapest path.

use std::process::Command;

use anyhow::{Context, Result};
use wavry_protocol::Role;

use super::child::{Child, scratch_dir};
use super::turn::{CHANNEL_HEADER_LEN, ChannelData, Exchange, Request};
use super::{Relay, free_address};
use crate::load::{Path, Peers, SESSIONS_AT_ONCE};

/// No configuration file and no logs.
const QUIET: [&str; 4] = ["-n", "--log-file=/dev/null", "--simple-log", "--no-stdout-log"];
const FLAGS: [&str; 8] = [
    "--allow-loopback-peers",
    "--relay-threads=1",
    "--no-auth",
    "--no-cli",
    "--no-tcp",
    "--no-tcp-relay",
    "--no-tls",
    "--no-dtls",
];

pub(super) fn version(program: &std::path::Path, core: usize) -> Result<String> {
    // coturn 4.6 does not know `--version` once it has seen `-n`.
    let printed = Child::output_of(Command::new(program).arg("--version").args(QUIET), Some(core))?;
    Ok(printed.trim().lines().last().unwrap_or("unknown").to_owned())
}

pub(super) fn start(relay: &Relay, peers: &Peers, core: usize) -> Result<(Child, Path)> {
    let (dir, entry) = (scratch_dir()?, free_address(peers.link)?);
    let mut command = Command::new(&relay.program);
    command.args(QUIET).args(FLAGS).arg(format!("--listening-port={}", entry.port()));
    command.arg("--pidfile").arg(dir.path().join("pid")).arg("--db").arg(dir.path().join("db"));
    command.args(["--listening-ip", "--relay-ip"].map(|flag| format!("{flag}={}", entry.ip())));
    wavry_service::allow_open_files();
    let mut child = Child::spawn(command.args(&relay.extra_flags), core, dir)?;

    let mut exits = Vec::with_capacity(peers.sessions);
    for first in (0..peers.sessions).step_by(SESSIONS_AT_ONCE) {
        let sessions = (first..peers.sessions).take(SESSIONS_AT_ONCE);
        let mut asks: Vec<_> =
            sessions.clone().map(|_| Exchange::new(Request::allocate())).collect();
        peers.run_handshakes(entry, Role::Client, first, &mut asks, || child.check())?;
        for ask in asks {
            exits.push(ask.relayed.context("coturn allocated no IPv4 address")?);
        }
        let channel = |session| Request::channel_bind(peers.address(session, Role::Host));
        let mut asks: Vec<_> = sessions.map(channel).map(Exchange::new).collect();
        peers.run_handshakes(entry, Role::Client, first, &mut asks, || child.check())?;
    }
    let stripped = CHANNEL_HEADER_LEN;
    Ok((child, Path { framing: Box::new(ChannelData), entry, exits, stripped }))
}
