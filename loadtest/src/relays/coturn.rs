//! Drives coturn: each client holds an allocation, with a channel bound to its host.
//!
//! The host needs no allocation of its own, so a packet crosses coturn once: its cheapest path.

use std::net::SocketAddrV4;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use wavry_protocol::{Role, random_bytes};

use super::child::{Child, scratch_dir};
use super::turn::{self, Outcome, Request};
use super::{Relay, free_address};
use crate::load::{Framing, Handshake, Path, Peers, SESSIONS_AT_ONCE, Step};

/// No configuration file and no logs.
const QUIET: [&str; 4] = ["-n", "--log-file=/dev/null", "--simple-log", "--no-stdout-log"];
const FLAGS: [&str; 10] = [
    "--listening-ip=127.0.0.1",
    "--relay-ip=127.0.0.1",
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
    let printed = Child::output_of(Command::new(program).arg("--version").args(QUIET), core)?;
    Ok(printed.trim().lines().last().unwrap_or("unknown").to_owned())
}

pub(super) fn start(relay: &Relay, peers: &Peers, core: usize) -> Result<(Child, Path)> {
    let (dir, entry) = (scratch_dir()?, free_address()?);
    let mut command = Command::new(&relay.program);
    command.args(QUIET).args(FLAGS).arg(format!("--listening-port={}", entry.port()));
    command.arg("--pidfile").arg(dir.path().join("pid")).arg("--db").arg(dir.path().join("db"));
    allow_a_socket_per_session();
    let mut child = Child::spawn(command.args(&relay.extra_flags), core, dir)?;

    let mut exits = Vec::with_capacity(peers.sessions);
    for first in (0..peers.sessions).step_by(SESSIONS_AT_ONCE) {
        let mut clients: Vec<_> = (first..peers.sessions)
            .take(SESSIONS_AT_ONCE)
            .map(|session| Allocation::new(peers.address(session, Role::Host)))
            .collect();
        peers.shake_hands(entry, Role::Client, first, &mut clients, || child.check())?;
        exits.extend(clients.iter().filter_map(|client| client.relayed));
    }
    let stripped = turn::CHANNEL_HEADER_LEN;
    Ok((child, Path { framing: Box::new(ChannelData), entry, exits, stripped }))
}

/// Raises the limit on open files, which coturn inherits: the usual 1,024 is too few.
fn allow_a_socket_per_session() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails and it matters, coturn refuses an allocation and says why.
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
}

struct ChannelData;

impl Framing for ChannelData {
    fn frame(&self, _: usize, _: u64, datagram: &mut [u8]) {
        turn::frame_channel_data(datagram);
    }
}

/// One client on its way through Allocate and ChannelBind.
struct Allocation {
    host: SocketAddrV4,
    request: Request,
    relayed: Option<SocketAddrV4>,
}

impl Allocation {
    fn new(host: SocketAddrV4) -> Self {
        Self { host, request: Request::allocate(random_bytes()), relayed: None }
    }
}

impl Handshake for Allocation {
    fn request(&self) -> &[u8] {
        self.request.as_bytes()
    }

    fn answer(&mut self, datagram: &[u8]) -> Result<Step> {
        match (self.request.outcome(datagram), self.relayed) {
            (None, _) => Ok(Step::Ignored),
            (Some(Outcome::Refused { code, reason }), relayed) => {
                let method = if relayed.is_none() { "Allocate" } else { "ChannelBind" };
                bail!("coturn refused {method}: {code} {reason:?}")
            }
            (Some(Outcome::Granted { relayed }), None) => {
                let relayed = relayed.context("coturn allocated no IPv4 address")?;
                ensure!(relayed.ip().is_loopback(), "coturn allocated {relayed}, not loopback");
                self.relayed = Some(relayed);
                self.request = Request::channel_bind(random_bytes(), self.host);
                Ok(Step::Next)
            }
            (Some(Outcome::Granted { .. }), Some(_)) => Ok(Step::Done),
        }
    }
}
