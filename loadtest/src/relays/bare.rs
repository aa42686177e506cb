//! Drives the bare forwarders, which are this program run again.

use std::net::SocketAddrV4;
use std::process::Command;

use anyhow::{Context, Result};
use wavry_protocol::Role;

use super::Relay;
use super::child::{Child, scratch_dir};
use crate::load::{Framing, Path, Peers};

pub(super) fn start(
    relay: &Relay,
    mode: &str,
    peers: &Peers,
    core: usize,
) -> Result<(Child, Path)> {
    let mut command = Command::new(&relay.program);
    command
        .args(["forward", mode, "--link", &peers.link.to_string()])
        .arg(format!("--sessions={}", peers.sessions))
        .arg(format!("--host-port={}", peers.socket(Role::Host).port()));
    let mut child = Child::spawn(&mut command, core, scratch_dir()?)?;
    let port = child.first_line()?.parse().context("the forwarder did not print its port")?;
    let entry = SocketAddrV4::new(peers.link.relay_ip(), port);
    let exits = vec![entry; peers.sessions];
    Ok((child, Path { framing: Box::new(Indexed), entry, exits, stripped: 0 }))
}

struct Indexed;

impl Framing for Indexed {
    fn frame(&self, session: usize, _: u64, datagram: &mut [u8]) {
        datagram[..4].copy_from_slice(&(session as u32).to_be_bytes());
    }
}
