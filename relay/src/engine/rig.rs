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

impl Outlet for &mut Option<(SocketAddr, usize)> {
    fn send(self, to: &Path, len: usize) {
        *self = Some((to.peer(false), len));
    }
}

pub(crate) struct Rig {
    pub(super) now: Now,
    pub(super) shared: Arc<Shared>,
    pub(crate) forwarder: Forwarder,
    pub(super) registry: Registry,
    pub(super) lanes: Lanes,
    /// While set, presentations wait in their lanes.
    pub(super) clerk_busy: bool,
    /// While set, FORWARD packets vanish.
    pub(super) black_hole: bool,
    pub(super) sent: Vec<(SocketAddr, Vec<u8>)>,
    pub(super) notes: Vec<Note>,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::default();
        change(&mut settings);
        let (shared, limits) = (Arc::new(Shared::new(1)), settings.limits());
        let trust = Arc::new(Trust::in_keys(&[issuer().public_key()], Revoked::default()));
        Self {
            now: Now { moment: Moment::START, wall: Timestamp::from_millis(1_900_000_000_000) },
            forwarder: Forwarder::new(0, shared.clone(), limits),
            registry: Registry::new(RELAY_ID, noise_secret(), shared.clone(), limits, trust),
            shared,
            lanes: Lanes::default(),
            clerk_busy: false,
            black_hole: false,
            sent: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// Hands the relay a datagram, and returns all that it sent in consequence.
    pub(super) fn receive(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Vec<(SocketAddr, Vec<u8>)> {
        let (mut datagram, before) = (datagram.to_vec(), self.sent.len());
        self.forwarder.begin_batch(self.now.moment);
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

    pub(super) fn order(&mut self, order: Order) {
        self.registry.obey(self.now.moment, order);
        self.settle();
    }

    pub(super) fn revoke(&mut self, fill: impl FnOnce(&mut Revoked)) {
        let mut revoked = Revoked::default();
        fill(&mut revoked);
        self.order(Order::Trust(Arc::new(Trust::in_keys(&[issuer().public_key()], revoked))));
    }

    pub(super) fn next_timer(&self) -> Option<Moment> {
        self.forwarder.next_timer().into_iter().chain(self.registry.next_timer()).min()
    }

    /// Lets time pass, waking only when a timer asks to.
    pub(super) fn advance(&mut self, time: Duration) {
        let (start, end) = (self.now, self.now.moment + time);
        loop {
            let due = self.next_timer().filter(|due| *due <= end);
            let moment = due.unwrap_or(end).max(self.now.moment);
            let elapsed = |moment: Moment| {
                Duration::from_millis(moment.since(Moment::START).as_millis() as u64)
            };
            self.now = Now { moment, wall: start.wall + (elapsed(moment) - elapsed(start.moment)) };
            if due.is_none() {
                return;
            }
            self.forwarder.run_timers(moment);
            self.registry.run_timers(moment);
            self.settle();
        }
    }

    pub(super) fn dropped(&self, reason: DropReason) -> u64 {
        self.forwarder.counts.dropped[reason as usize]
            + self.notes.iter().filter(|note| **note == Note::Dropped(reason)).count() as u64
    }

    /// Passes messages between the halves until there are none.
    pub(super) fn settle(&mut self) {
        loop {
            for effect in std::mem::take(&mut self.forwarder.effects) {
                match effect {
                    Effect::Send(to, datagram) => self.sent.push((to.peer(false), datagram)),
                    Effect::Order(order) => self.registry.obey(self.now.moment, order),
                    Effect::Present(presented) => self.enqueue(presented),
                }
            }
            if self.registry.outputs.is_empty() {
                let Some(presented) = (!self.clerk_busy).then(|| self.lanes.pop()).flatten() else {
                    return;
                };
                if let Some(demoted) = self.registry.serve(self.now, presented) {
                    self.enqueue(demoted);
                }
            }
            for output in std::mem::take(&mut self.registry.outputs) {
                match output {
                    Output::Command(command) => self.forwarder.apply(self.now.moment, command),
                    Output::Note(note) => self.notes.push(note),
                }
            }
        }
    }

    fn enqueue(&mut self, presented: Presented) {
        if let Err(reason) = self.lanes.push(presented) {
            self.notes.push(Note::Dropped(reason));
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

    pub(super) fn cookie(&self, rig: &mut Rig) -> Cookie {
        match Packet::parse(&rig.answer(self.address, &self.hello()).unwrap()).unwrap().content {
            Content::Cookie { cookie, .. } => cookie,
            other => panic!("{other:?}"),
        }
    }

    pub(super) fn presentation(&mut self, rig: &mut Rig, token: &str) -> Presentation {
        self.attempt += 1;
        self.presenter.present(self.cookie(rig), self.attempt, token).unwrap()
    }

    pub(super) fn present_token(
        &mut self,
        rig: &mut Rig,
        token: &str,
    ) -> Result<Terms, RejectCode> {
        let mut presentation = self.presentation(rig, token);
        let answer = rig.answer(self.address, presentation.datagram()).expect("an answer");
        if let Content::Reject { cookie, code } = Packet::parse(&answer).unwrap().content {
            assert_eq!(cookie, presentation.cookie());
            return Err(code);
        }
        let terms = presentation.finish(&answer).unwrap();
        self.key = terms.tag_key.clone();
        Ok(terms)
    }

    pub(super) fn present(&mut self, rig: &mut Rig, lease: &Lease) -> Result<Terms, RejectCode> {
        self.present_token(rig, &lease.sign(&issuer()))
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
        rig: &mut Rig,
        kind: Kind,
        body: &[u8],
    ) -> Vec<(SocketAddr, Vec<u8>)> {
        rig.receive(self.address, &self.packet(kind, body))
    }

    /// Sends a FORWARD of `len` bytes in all, and says whether it was passed on.
    pub(super) fn forward(&mut self, rig: &mut Rig, len: usize) -> bool {
        self.send(rig, Kind::Forward, &vec![0; len - 36]).iter().any(|(to, _)| *to != self.address)
    }

    /// Takes the relay's own packets for this peer, as type and body, checking their tags.
    pub(super) fn notices(&self, rig: &mut Rig) -> Vec<(Kind, Vec<u8>)> {
        let mine = rig.sent.extract_if(.., |(to, _)| *to == self.address);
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
    pub(crate) fn new(rig: &Rig, number: u16) -> Self {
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
        Self { lease: Lease::new(session, RELAY_ID, peers, rig.now.wall), client, host }
    }

    pub(crate) fn bind(mut self, rig: &mut Rig) -> Self {
        self.client.present(rig, &self.lease).unwrap();
        self.host.present(rig, &self.lease).unwrap();
        self
    }

    pub(super) fn bound(rig: &mut Rig, number: u16) -> Self {
        Self::new(rig, number).bind(rig)
    }

    pub(super) fn renewal(&self, rig: &Rig) -> Lease {
        Lease::new(self.lease.session_id, RELAY_ID, self.lease.peers, rig.now.wall)
    }

    /// Lets time pass while both peers keep their bindings alive.
    pub(super) fn idle(&mut self, rig: &mut Rig, seconds: u64) {
        for _ in 0..seconds {
            rig.advance(secs(1));
            self.client.send(rig, Kind::Ping, &[0; 28]);
            self.host.send(rig, Kind::Ping, &[0; 28]);
        }
    }
}
