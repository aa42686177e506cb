//! Drives turn-rs. It relays only between its own allocations, so both peers hold one, and each
//! binds a channel to the other's. A packet still crosses it once.

use std::fs;
use std::process::Command;

use anyhow::Result;
use wavry_protocol::Role;

use super::child::{Child, scratch_dir};
use super::turn::{ChannelData, Credentials, Exchange, Request};
use super::{Relay, free_address};
use crate::load::{Path, Peers, SESSIONS_AT_ONCE};

const LOGIN: Credentials = Credentials { username: "load", realm: "load", password: "load" };

pub(super) fn version(program: &std::path::Path, core: usize) -> Result<String> {
    let printed = Child::output_of(Command::new(program).arg("--version"), Some(core))?;
    Ok(printed.split_whitespace().last().unwrap_or("unknown").to_owned())
}

pub(super) fn start(relay: &Relay, peers: &Peers, core: usize) -> Result<(Child, Path)> {
    let (dir, entry) = (scratch_dir()?, free_address(peers.link)?);
    let (config, Credentials { username, realm, password }) = (dir.path().join("turn.toml"), LOGIN);
    let settings = format!(
        r#"log = {{ level = "error" }}
        auth = {{ static-credentials = {{ {username} = "{password}" }} }}
        [server]
        realm = "{realm}"
        max-threads = 1
        interfaces = [{{ transport = "udp", listen = "{entry}", external = "{entry}", idle_timeout = 600 }}]"#
    );
    fs::write(&config, settings)?;
    let mut child =
        Child::spawn(Command::new(&relay.program).arg("--config").arg(config), core, dir)?;

    for first in (0..peers.sessions).step_by(SESSIONS_AT_ONCE) {
        let mut ask = |role, requests: Vec<Request>| {
            let signed = requests.into_iter().map(|request| request.signed(&LOGIN));
            let mut exchanges: Vec<_> = signed.map(Exchange::new).collect();
            peers.run_handshakes(entry, role, first, &mut exchanges, || child.check())?;
            anyhow::Ok(exchanges.iter().filter_map(|exchange| exchange.relayed).collect::<Vec<_>>())
        };
        let count = SESSIONS_AT_ONCE.min(peers.sessions - first);
        let allocations = || (0..count).map(|_| Request::allocate()).collect();
        let (clients, hosts) = (ask(Role::Client, allocations())?, ask(Role::Host, allocations())?);
        ask(Role::Client, hosts.into_iter().map(Request::channel_bind).collect())?;
        ask(Role::Host, clients.into_iter().map(Request::channel_bind).collect())?;
    }
    let exits = vec![entry; peers.sessions];
    Ok((child, Path { framing: Box::new(ChannelData), entry, exits, stripped: 0 }))
}
