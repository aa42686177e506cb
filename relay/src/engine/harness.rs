//! One shard with no threads, and peers that do exactly as a test says.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use wavry_protocol::binding::{Presentation, Presenter, Terms};
use wavry_protocol::lease::Lease;
use wavry_protocol::packet::{self, Content, Cookie, Header, Kind, Packet, RejectCode};
use wavry_protocol::{NoiseSecret, RelayId, Role, SessionId, SigningKey, TagKey, Timestamp};

use crate::Settings;
use crate::engine::*;

pub(super) const RELAY_ID: RelayId = RelayId::from_bytes([7; 32]);

pub(super) fn issuer() -> SigningKey {
    SigningKey::from_bytes([3; 32]).unwrap()
}

pub(super) fn noise_secret() -> NoiseSecret {
    NoiseSecret::from_bytes([9; 32])
}

pub(super) fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(super) fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

impl PacketSink for &mut Option<(SocketAddr, usize)> {
    fn send(self, to: &Path, len: usize) {
        *self = Some((to.peer(false), len));
    }
}

pub(crate) struct Harness {
    pub(super) now: Now,
    pub(super) shared: Arc<Shared>,
    pub(crate) forwarder: Forwarder,
    pub(super) registry: Registry,
    pub(super) handshakes: HandshakeQueue,
    /// While set, presentations wait in their queues.
    pub(super) handshaker_busy: bool,
    /// While set, FORWARD packets vanish.
    pub(super) black_hole: bool,
    pub(super) sent: Vec<(SocketAddr, Vec<u8>)>,
    /// Those through which a peer is bound.
    pub(super) connections: Vec<super::ConnectionId>,
    pub(super) events: Vec<Event>,
}

impl Harness {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::default();
        change(&mut settings);
        let (shared, limits) = (Arc::new(Shared::new(1)), settings.limits());
        let trust = Arc::new(Trust::in_keys(&[issuer().public_key()], Revoked::default()));
        Self {
            now: Now { mono: MonoTime::START, wall: Timestamp::from_millis(1_900_000_000_000) },
            forwarder: Forwarder::new(0, shared.clone(), limits),
            registry: Registry::new(RELAY_ID, noise_secret(), shared.clone(), limits, trust),
            shared,
            handshakes: HandshakeQueue::default(),
            handshaker_busy: false,
            black_hole: false,
            sent: Vec::new(),
            connections: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Hands the relay a datagram, and returns all that it sent in consequence.
    pub(super) fn receive(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Vec<(SocketAddr, Vec<u8>)> {
        let (mut datagram, before) = (datagram.to_vec(), self.sent.len());
        self.forwarder.begin_batch(self.now.mono);
        let mut outgoing = None;
        self.forwarder.handle(&Path::new(from, 0), &mut datagram, &mut outgoing);
        outgoing.take_if(|_| self.black_hole && datagram[2] == Kind::Forward as u8);
        self.sent.extend(outgoing.map(|(to, len)| (to, datagram[..len].to_vec())));
        self.forwarder.end_batch();
        self.settle();
        self.sent.split_off(before)
    }

    /// The one datagram that went back to `from`, if any did.
    pub(super) fn answer(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        let mut answers = self.receive(from, datagram);
        answers.retain(|(to, _)| *to == from);
        answers.pop().map(|(_, answer)| answer)
    }

    pub(super) fn submit(&mut self, request: Request) {
        self.registry.handle(self.now.mono, request);
        self.settle();
    }

    pub(super) fn revoke(&mut self, fill: impl FnOnce(&mut Revoked)) {
        let mut revoked = Revoked::default();
        fill(&mut revoked);
        self.submit(Request::Trust(Arc::new(Trust::in_keys(&[issuer().public_key()], revoked))));
    }

    pub(super) fn next_timer(&self) -> Option<MonoTime> {
        self.forwarder.next_timer().into_iter().chain(self.registry.next_timer()).min()
    }

    /// Lets time pass, waking only when a timer asks to.
    pub(super) fn advance(&mut self, time: Duration) {
        let (start, end) = (self.now, self.now.mono + time);
        loop {
            let due = self.next_timer().filter(|due| *due <= end);
            let mono = due.unwrap_or(end).max(self.now.mono);
            let elapsed = |mono: MonoTime| {
                Duration::from_millis(mono.since(MonoTime::START).as_millis() as u64)
            };
            self.now = Now { mono, wall: start.wall + (elapsed(mono) - elapsed(start.mono)) };
            if due.is_none() {
                return;
            }
            self.forwarder.run_timers(mono);
            self.registry.run_timers(mono);
            self.settle();
        }
    }

    pub(super) fn dropped(&self, reason: DropReason) -> u64 {
        self.forwarder.counts.dropped[reason as usize]
            + self.events.iter().filter(|event| **event == Event::Dropped(reason)).count() as u64
    }

    /// Passes messages between the halves until there are none.
    pub(super) fn settle(&mut self) {
        loop {
            for effect in std::mem::take(&mut self.forwarder.effects) {
                match effect {
                    Effect::Send(to, datagram) => self.sent.push((to.peer(false), datagram)),
                    Effect::Request(request) => self.registry.handle(self.now.mono, request),
                    Effect::Present(presented) => self.enqueue(presented),
                    Effect::Bound(id, _) if self.connections.contains(&id) => {}
                    Effect::Bound(id, _) => self.connections.push(id),
                    Effect::Left(id) => self.connections.retain(|&other| other != id),
                }
            }
            if self.registry.outputs.is_empty() {
                let Some(presented) =
                    (!self.handshaker_busy).then(|| self.handshakes.pop()).flatten()
                else {
                    return;
                };
                if let Some(demoted) = self.registry.serve(self.now, presented) {
                    self.enqueue(demoted);
                }
            }
            for output in std::mem::take(&mut self.registry.outputs) {
                match output {
                    Output::Command(command) => self.forwarder.apply(self.now.mono, command),
                    Output::Event(event) => self.events.push(event),
                }
            }
        }
    }

    fn enqueue(&mut self, presented: Presented) {
        if let Err(reason) = self.handshakes.push(presented) {
            self.events.push(Event::Dropped(reason));
        }
    }
}

#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    pub(super) presenter: Presenter,
    pub(super) attempt: u64,
    pub(super) seq: u64,
    pub(super) key: TagKey,
}

impl Peer {
    pub(super) fn hello(&self) -> [u8; 64] {
        packet::hello(self.presenter.role, self.presenter.session)
    }

    pub(super) fn cookie(&self, relay: &mut Harness) -> Cookie {
        match Packet::parse(&relay.answer(self.address, &self.hello()).unwrap()).unwrap().content {
            Content::Cookie { cookie, .. } => cookie,
            other => panic!("{other:?}"),
        }
    }

    pub(super) fn presentation(&mut self, relay: &mut Harness, token: &str) -> Presentation {
        self.attempt += 1;
        self.presenter.present(self.cookie(relay), self.attempt, token).unwrap()
    }

    pub(super) fn present_token(
        &mut self,
        relay: &mut Harness,
        token: &str,
    ) -> Result<Terms, RejectCode> {
        let mut presentation = self.presentation(relay, token);
        let answer = relay.answer(self.address, presentation.datagram()).expect("an answer");
        if let Content::Reject { cookie, code } = Packet::parse(&answer).unwrap().content {
            assert_eq!(cookie, presentation.cookie());
            return Err(code);
        }
        let terms = presentation.finish(&answer).unwrap();
        self.key = terms.tag_key.clone();
        Ok(terms)
    }

    pub(super) fn present(
        &mut self,
        relay: &mut Harness,
        lease: &Lease,
    ) -> Result<Terms, RejectCode> {
        self.present_token(relay, &lease.sign(&issuer()))
    }

    pub(crate) fn packet(&mut self, kind: Kind, body: &[u8]) -> Vec<u8> {
        self.seq += 1;
        self.key.packet(
            &Header::from_peer(kind, self.presenter.role, self.presenter.session),
            self.seq,
            body,
        )
    }

    pub(super) fn send(
        &mut self,
        relay: &mut Harness,
        kind: Kind,
        body: &[u8],
    ) -> Vec<(SocketAddr, Vec<u8>)> {
        relay.receive(self.address, &self.packet(kind, body))
    }

    /// Sends a FORWARD of `len` bytes in all, and says whether it was passed on.
    pub(super) fn forward(&mut self, relay: &mut Harness, len: usize) -> bool {
        self.send(relay, Kind::Forward, &vec![0; len - 36])
            .iter()
            .any(|(to, _)| *to != self.address)
    }

    /// Takes the relay's own packets for this peer, as type and body, checking their tags.
    pub(super) fn notices(&self, relay: &mut Harness) -> Vec<(Kind, Vec<u8>)> {
        let mine = relay.sent.extract_if(.., |(to, _)| *to == self.address);
        mine.map(|(_, datagram)| {
            let header = Packet::parse(&datagram).unwrap().header;
            assert!(self.key.verifies(&datagram));
            assert_eq!(
                header,
                Header::to_peer(header.kind, self.presenter.role, self.presenter.session)
            );
            (header.kind, datagram[36..].to_vec())
        })
        .collect()
    }
}

pub(crate) struct Pair {
    pub(crate) lease: Lease,
    pub(crate) client: Peer,
    pub(crate) host: Peer,
}

impl Pair {
    /// Two peers on documentation addresses of their own, with a lease not yet presented.
    pub(crate) fn new(relay: &Harness, number: u16) -> Self {
        let session = SessionId::random();
        let [client, host] = Role::BOTH.map(|role| Peer {
            address: at(&format!("[2001:db8:{number:x}:{}::1]:5000", role.index())),
            presenter: Presenter {
                session,
                role,
                session_key: NoiseSecret::generate(),
                relay_key: noise_secret().public_key(),
            },
            attempt: 0,
            seq: 0,
            key: TagKey::generate(),
        });
        let peers = [&client, &host].map(|peer| peer.presenter.session_key.public_key());
        Self { lease: Lease::new(session, RELAY_ID, peers, relay.now.wall), client, host }
    }

    pub(crate) fn bind(mut self, relay: &mut Harness) -> Self {
        self.client.present(relay, &self.lease).unwrap();
        self.host.present(relay, &self.lease).unwrap();
        self
    }

    pub(super) fn bound(relay: &mut Harness, number: u16) -> Self {
        Self::new(relay, number).bind(relay)
    }

    pub(super) fn renewal(&self, relay: &Harness) -> Lease {
        Lease::new(self.lease.session_id, RELAY_ID, self.lease.peers, relay.now.wall)
    }

    /// Lets time pass while both peers keep their bindings alive.
    pub(super) fn idle(&mut self, relay: &mut Harness, seconds: u64) {
        for _ in 0..seconds {
            relay.advance(secs(1));
            self.client.send(relay, Kind::Ping, &[0; 28]);
            self.host.send(relay, Kind::Ping, &[0; 28]);
        }
    }
}
