//! The engine under any sequence of events, held to what a relay promises.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use wavry_protocol::binding::Presentation;
use wavry_protocol::packet::{Content, Kind, Packet};
use wavry_protocol::{Role, SessionId, SigningKey, Timestamp};

use super::harness::{Harness, Pair, Peer, issuer, secs};
use super::{MonoTime, Request};

const EVENTS: usize = 100;
const SESSIONS: u16 = 3;
const MOST_AT_ONCE: u32 = 2;
const SKEW: Duration = Duration::from_secs(30);

#[derive(Arbitrary)]
enum Event<'a> {
    /// Both peers present the lease in hand.
    Meet,
    Present(Option<Fault>),
    Renew {
        window: u16,
        life: u16,
    },
    Forward {
        skip: i16,
        len: u16,
    },
    Ping,
    Close,
    /// One of the datagrams so far, from this peer's address, changed if `flip` is over 128.
    Again {
        index: u8,
        at: u8,
        flip: u8,
    },
    Inject(&'a [u8]),
    Move,
    Wait {
        tenths: u16,
    },
    StepClock {
        seconds: i16,
    },
    Revoke {
        by_jti: bool,
    },
    StallClerk(bool),
    Drain,
}

#[derive(Arbitrary)]
enum Fault {
    Forged,
    OtherSession,
    SwappedPeers,
}

struct Session {
    pair: Pair,
    /// Presentations that await an answer: whose, from where, and a sound lease's end.
    pending: Vec<(Role, SocketAddr, Presentation, Option<Timestamp>)>,
    /// Where each peer has been bound.
    addresses: [HashSet<SocketAddr>; 2],
    /// When the last of its accepted leases ends.
    deadline: MonoTime,
    revoked: bool,
}

struct World {
    relay: Harness,
    sessions: Vec<Session>,
    history: Vec<Vec<u8>>,
    /// Packets that a peer has tagged, and that the relay has yet to forward.
    genuine: HashSet<Vec<u8>>,
    forwarded: usize,
}

/// Returns how many packets were forwarded.
pub(crate) fn run(input: &[u8]) -> usize {
    let relay = Harness::with(|settings| settings.max_sessions = MOST_AT_ONCE);
    let sessions = (0..SESSIONS).map(|number| Session {
        pair: Pair::new(&relay, number),
        pending: Vec::new(),
        addresses: Default::default(),
        deadline: MonoTime::START,
        revoked: false,
    });
    let sessions = sessions.collect();
    let mut world =
        World { relay, sessions, history: Vec::new(), genuine: HashSet::new(), forwarded: 0 };
    let mut input = Unstructured::new(input);
    for _ in 0..EVENTS {
        let Some(Ok((who, event))) = (!input.is_empty()).then(|| input.arbitrary::<(u8, _)>())
        else {
            break;
        };
        world.apply(
            usize::from(u16::from(who / 2) % SESSIONS),
            Role::BOTH[usize::from(who % 2)],
            event,
        );
        world.observe(Vec::new());
        assert!(world.relay.shared.sessions() <= MOST_AT_ONCE);
    }
    world.apply(0, Role::Client, Event::StallClerk(false));
    // A revoked lease is remembered until it ends, however far the clock was set back.
    world.relay.advance(secs(60 * 86_400));
    assert!(world.relay.forwarder.is_empty() && world.relay.next_timer().is_none());
    assert!(world.relay.shared.sessions() == 0 && world.relay.shared.jtis.is_empty());
    world.forwarded
}

impl Session {
    fn peer(&mut self, role: Role) -> &mut Peer {
        if role == Role::Client { &mut self.pair.client } else { &mut self.pair.host }
    }
}

impl World {
    fn apply(&mut self, n: usize, role: Role, event: Event<'_>) {
        let Self { relay, sessions, .. } = self;
        let session = &mut sessions[n];
        let from = session.peer(role).address;
        match event {
            Event::Meet => Role::BOTH.into_iter().for_each(|role| self.present(n, role, None)),
            Event::Present(fault) => self.present(n, role, fault),
            Event::Renew { window, life } => {
                let mut lease = session.pair.renewal(relay);
                lease.seq_window = (window % 1025).try_into().unwrap_or(lease.seq_window);
                lease.exp = lease.iat + secs((life % 901).into());
                session.pair.lease = lease;
            }
            Event::Forward { skip, len } => {
                let peer = session.peer(role);
                peer.seq = peer.seq.saturating_add_signed((skip >> (skip & 15)).into());
                let packet = peer.packet(Kind::Forward, &vec![0; usize::from(len % 1465)]);
                if !self.history.contains(&packet) {
                    self.genuine.insert(packet.clone());
                }
                self.send(from, packet);
            }
            Event::Ping | Event::Close => {
                let kind = if matches!(event, Event::Ping) { Kind::Ping } else { Kind::Close };
                let packet = session.peer(role).packet(kind, &[0; 28]);
                self.send(from, packet);
            }
            Event::Again { index, at, flip } => {
                let index = usize::from(index) % self.history.len().max(1);
                let mut datagram = self.history.get(index).cloned().unwrap_or_default();
                if let Some(byte) = datagram.get_mut(usize::from(at)) {
                    *byte ^= flip.saturating_sub(128);
                }
                self.send(from, datagram);
            }
            Event::Inject(datagram) => self.send(from, datagram.into()),
            Event::Move => session.peer(role).address.set_port(from.port() + 1),
            Event::Wait { tenths } => {
                relay.advance(Duration::from_millis(
                    u64::from((tenths % 8192) >> (tenths % 8)) * 100,
                ));
            }
            Event::StepClock { seconds } => {
                let step = i64::from(seconds >> (seconds & 15)) * 1000;
                relay.now.wall = Timestamp::from_millis(relay.now.wall.as_millis() + step);
            }
            Event::Revoke { by_jti } => {
                session.revoked |= !by_jti;
                let jti = by_jti.then_some(session.pair.lease.jti);
                let ids =
                    sessions.iter().filter(|it| it.revoked).map(|it| it.pair.lease.session_id);
                relay.revoke(|revoked| {
                    revoked.sessions.extend(ids);
                    revoked.jtis.extend(jti);
                });
            }
            Event::StallClerk(stalled) => {
                relay.handshaker_busy = stalled;
                relay.settle();
            }
            Event::Drain => relay.submit(Request::Drain { until: relay.now.mono + secs(25) }),
        }
    }

    fn present(&mut self, n: usize, role: Role, fault: Option<Fault>) {
        let session = &mut self.sessions[n];
        let (mut lease, mut key) = (session.pair.lease.clone(), issuer());
        match fault {
            Some(Fault::Forged) => key = SigningKey::generate(),
            Some(Fault::OtherSession) => lease.session_id = SessionId::random(),
            Some(Fault::SwappedPeers) => lease.peers.reverse(),
            None => {}
        }
        // A forger names the real key, in the footer.
        let tokens = [lease.sign(&key), lease.sign(&issuer())];
        let [(signed, _), (_, footer)] =
            tokens.each_ref().map(|it| it.rsplit_once('.').unwrap_or_default());
        let peer = session.peer(role);
        let (from, answer) = (peer.address, self.relay.answer(peer.address, &peer.hello()));
        let Some(Ok(Packet { content: Content::Cookie { cookie, .. }, .. })) =
            answer.as_deref().map(Packet::parse)
        else {
            return;
        };
        peer.attempt += 1;
        let presentation =
            peer.presenter.present(cookie, peer.attempt, &format!("{signed}.{footer}"));
        let presentation = presentation.expect("a lease fits in a datagram");
        let datagram = presentation.datagram().to_vec();
        session.pending.push((role, from, presentation, fault.is_none().then_some(lease.exp)));
        self.send(from, datagram);
    }

    fn send(&mut self, from: SocketAddr, datagram: Vec<u8>) {
        let sent = self.relay.receive(from, &datagram);
        let answers = sent.iter().filter(|(to, _)| *to == from);
        assert!(answers.map(|(_, answer)| answer.len()).all(|len| len <= datagram.len()));
        self.history.push(datagram);
        self.observe(sent);
    }

    /// Judges `sent`, and whatever else the relay has sent.
    fn observe(&mut self, mut sent: Vec<(SocketAddr, Vec<u8>)>) {
        sent.append(&mut self.relay.sent);
        let now = self.relay.now;
        for (to, datagram) in sent {
            let header = Packet::parse(&datagram).expect("the relay's packets parse").header;
            let session =
                self.sessions.iter_mut().find(|it| it.pair.lease.session_id == header.session);
            match (header.kind, session) {
                (Kind::Forward, Some(session)) => {
                    assert!(self.genuine.remove(&datagram), "it was forged, changed or replayed");
                    assert!(session.addresses[header.role.other().index()].contains(&to));
                    assert!(!session.revoked && now.mono < session.deadline);
                    self.forwarded += 1;
                }
                (Kind::LeaseAck, Some(session)) => {
                    let answered = session.pending.iter_mut().find_map(|(role, from, it, exp)| {
                        Some((*role, *from, it.finish(&datagram).ok()?, *exp))
                    });
                    let Some((role, from, terms, exp)) = answered else { continue };
                    let exp = exp.expect("a faulty lease was accepted");
                    assert!(!session.revoked && now.wall < exp + SKEW && to == from);
                    session.deadline =
                        session.deadline.max(now.mono + (exp + SKEW).since(now.wall));
                    session.addresses[role.index()].insert(from);
                    session.peer(role).key = terms.tag_key;
                }
                (kind, _) => assert!(!matches!(kind, Kind::Forward | Kind::LeaseAck)),
            }
        }
    }
}

#[test]
fn seeded_events_break_no_promise() {
    let mut rng = fastrand::Rng::with_seed(9);
    let mut input = || std::iter::repeat_with(|| rng.u8(..)).take(700).collect::<Vec<_>>();
    assert!((0..100).map(|_| run(&input())).sum::<usize>() > 5);
}
