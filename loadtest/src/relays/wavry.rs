//! Drives Wavry's relay: signs leases, binds both peers of each session and tags every packet.

use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use wavry_protocol::binding::{Presentation, Presenter};
use wavry_protocol::lease::Lease;
use wavry_protocol::packet::{self, Content, HELLO_LEN, Header, Kind, Packet};
use wavry_protocol::{Kbps, NoiseKey, NoiseSecret, RelayId, Role, SessionId, SigningKey, TagKey};

use super::child::{Child, scratch_dir};
use super::{Relay, free_address};
use crate::load::{Framing, Handshake, Path, Peers, SESSIONS_AT_ONCE, Step};

/// Far above any load, so that the buckets are charged but never run dry.
const RATE: Kbps = Kbps::new(1_000_000_000).expect("not zero");

#[derive(Deserialize)]
struct Identity {
    relay_id: RelayId,
    noise_key: NoiseKey,
}

pub(super) fn version(program: &std::path::Path, core: usize) -> Result<String> {
    let printed = Child::output_of(Command::new(program).arg("--version"), core)?;
    Ok(printed.trim().trim_start_matches("wavry-relay ").to_owned())
}

pub(super) fn start(relay: &Relay, peers: &Peers, core: usize) -> Result<(Child, Path)> {
    let dir = scratch_dir()?;
    let data_dir = dir.path().join("data");
    let mut command = Command::new(&relay.program);
    command.args(["identity", "--json", "--data-dir"]).arg(&data_dir);
    let identity: Identity = serde_json::from_str(&Child::output_of(&mut command, core)?)
        .context("cannot read what `wavry-relay identity` printed")?;

    let (key, entry) = (SigningKey::generate(), free_address()?);
    let metrics = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let mut command = Command::new(&relay.program);
    command.arg("--data-dir").arg(&data_dir);
    command.args(["--listen", &entry.to_string(), "--lease-key", &key.public_key().to_string()]);
    for (flag, value) in [
        ("--metrics-listen", metrics.to_string()),
        ("--workers", "1".to_owned()),
        ("--max-sessions", (2 * peers.sessions).to_string()),
        ("--max-bandwidth-mbps", (RATE.get() / 1000).to_string()),
        ("--log-level", "warn".to_owned()),
    ] {
        // The relay refuses a flag that is given twice.
        if !relay.extra_flags.iter().any(|extra| extra.split('=').next() == Some(flag)) {
            command.arg(flag).arg(value);
        }
    }
    let mut child = Child::spawn(command.args(&relay.extra_flags), core, dir)?;

    let mut senders = Vec::with_capacity(peers.sessions);
    for first in (0..peers.sessions).step_by(SESSIONS_AT_ONCE) {
        let (mut clients, mut hosts): (Vec<_>, Vec<_>) = (first..peers.sessions)
            .take(SESSIONS_AT_ONCE)
            .map(|_| Binding::pair(&identity, &key).into())
            .unzip();
        peers.shake_hands(entry, Role::Client, first, &mut clients, || child.check())?;
        peers.shake_hands(entry, Role::Host, first, &mut hosts, || child.check())?;
        for Binding { presenter, tag_key, .. } in clients {
            let header = Header::from_peer(Kind::Forward, Role::Client, presenter.session);
            senders.push((header, tag_key.context("a client was left unbound")?));
        }
    }
    let exits = vec![entry; peers.sessions];
    Ok((child, Path { framing: Box::new(Tagged(senders)), entry, exits, stripped: 0 }))
}

struct Tagged(Vec<(Header, TagKey)>);

impl Framing for Tagged {
    fn frame(&self, session: usize, seq: u64, datagram: &mut [u8]) {
        let (header, key) = &self.0[session];
        key.seal(header, seq, datagram);
    }
}

/// One peer on its way from HELLO to LEASE_ACK.
struct Binding {
    presenter: Presenter,
    lease: String,
    hello: [u8; HELLO_LEN],
    attempt: u64,
    presentation: Option<Presentation>,
    tag_key: Option<TagKey>,
}

impl Binding {
    /// The client and the host of a new session.
    fn pair(relay: &Identity, key: &SigningKey) -> [Self; 2] {
        let session = SessionId::random();
        let presenters = Role::BOTH.map(|role| {
            let (session_key, relay_key) = (NoiseSecret::generate(), relay.noise_key);
            Presenter { session, role, session_key, relay_key }
        });
        let keys = presenters.each_ref().map(|presenter| presenter.session_key.public_key());
        let lease = Lease::new(session, relay.relay_id, keys, SystemTime::now().into());
        let lease = Lease { soft_kbps: RATE, hard_kbps: RATE, ..lease }.sign(key);
        presenters.map(|presenter| Self {
            hello: packet::hello(presenter.role, session),
            presenter,
            lease: lease.clone(),
            attempt: 0,
            presentation: None,
            tag_key: None,
        })
    }
}

impl Handshake for Binding {
    fn request(&self) -> &[u8] {
        self.presentation.as_ref().map_or(&self.hello, Presentation::datagram)
    }

    fn answer(&mut self, datagram: &[u8]) -> Result<Step> {
        let Ok(Packet { content, .. }) = Packet::parse(datagram) else {
            return Ok(Step::Ignored);
        };
        let presented = self.presentation.as_ref().map(Presentation::cookie);
        match (content, &mut self.presentation) {
            (Content::Cookie { cookie, .. }, _) if presented != Some(cookie) => {
                self.attempt += 1;
                let presentation = self.presenter.present(cookie, self.attempt, &self.lease)?;
                self.presentation = Some(presentation);
                Ok(Step::Next)
            }
            (Content::Ack, Some(presentation)) => {
                self.tag_key = presentation.finish(datagram).ok().map(|terms| terms.tag_key);
                Ok(if self.tag_key.is_some() { Step::Done } else { Step::Ignored })
            }
            (Content::Reject { cookie, code }, _) if presented == Some(cookie) => {
                bail!("the relay refused a lease: {code:?}")
            }
            _ => Ok(Step::Ignored),
        }
    }
}
