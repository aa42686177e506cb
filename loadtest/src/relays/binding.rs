//! Signing leases for a Wavry relay, and binding peers with them.

use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use wavry_protocol::binding::{Presentation, Presenter};
use wavry_protocol::lease::{Lease, MAX_LIFE};
use wavry_protocol::packet::{self, Content, HELLO_LEN, Header, Kind, MIN_PING_BODY, Packet};
use wavry_protocol::{Kbps, NoiseKey, NoiseSecret, RelayId, Role, SessionId, SigningKey, TagKey};

use crate::load::{Handshake, Step};

/// Far above any load, so that the buckets are charged but never run dry.
pub(super) const RATE: Kbps = Kbps::new(1_000_000_000).expect("not zero");

/// What `wavry-relay identity --json` prints.
#[derive(Deserialize)]
pub(crate) struct Identity {
    relay_id: RelayId,
    noise_key: NoiseKey,
}

/// Stands in for the master, at a relay that was started with `key`'s public half.
pub(crate) struct Issuer {
    pub(crate) relay: Identity,
    pub(crate) key: SigningKey,
}

impl Issuer {
    /// The client and the host of a new session.
    pub(crate) fn pair(&self) -> [Binding; 2] {
        let session = SessionId::random();
        let presenters = Role::BOTH.map(|role| {
            let (session_key, relay_key) = (NoiseSecret::generate(), self.relay.noise_key);
            Presenter { session, role, session_key, relay_key }
        });
        let keys = presenters.each_ref().map(|presenter| presenter.session_key.public_key());
        let lease = Lease::new(session, self.relay.relay_id, keys, SystemTime::now().into());
        let lease = Lease { soft_kbps: RATE, hard_kbps: RATE, exp: lease.iat + MAX_LIFE, ..lease };
        let lease = lease.sign(&self.key);
        presenters.map(|presenter| Binding {
            hello: packet::hello(presenter.role, session),
            presenter,
            lease: lease.clone(),
            attempt: 0,
            presentation: None,
            tag_key: None,
        })
    }
}

/// One peer on its way from HELLO to LEASE_ACK.
pub(crate) struct Binding {
    presenter: Presenter,
    lease: String,
    hello: [u8; HELLO_LEN],
    attempt: u64,
    presentation: Option<Presentation>,
    tag_key: Option<TagKey>,
}

impl Binding {
    pub(crate) fn bound(self) -> Result<Bound> {
        let Presenter { session, role, .. } = self.presenter;
        Ok(Bound { session, role, key: self.tag_key.context("a peer was left unbound")?, sent: 0 })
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

/// A peer that can tag packets.
#[derive(Clone)]
pub(crate) struct Bound {
    pub(crate) session: SessionId,
    role: Role,
    key: TagKey,
    /// The last sequence number used.
    pub(crate) sent: u64,
}

impl Bound {
    /// Writes a FORWARD header over the front of `datagram`.
    pub(crate) fn seal(&self, seq: u64, datagram: &mut [u8]) {
        self.key.seal(&Header::from_peer(Kind::Forward, self.role, self.session), seq, datagram);
    }

    pub(crate) fn ping(&mut self) -> Ping {
        self.sent += 1;
        let header = Header::from_peer(Kind::Ping, self.role, self.session);
        Ping(self.key.packet(&header, self.sent, &[0; MIN_PING_BODY]))
    }
}

/// Keeps a silent peer bound.
pub(crate) struct Ping(Vec<u8>);

impl Handshake for Ping {
    fn request(&self) -> &[u8] {
        &self.0
    }

    fn answer(&mut self, datagram: &[u8]) -> Result<Step> {
        let is_pong = Packet::parse(datagram).is_ok_and(|packet| packet.header.kind == Kind::Pong);
        Ok(if is_pong { Step::Done } else { Step::Ignored })
    }
}
