//! A synthetic session: the master plays both peers, with the client library's own state machine.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tokio::time::sleep_until;
use wavry_client::session::{Session, Status};
use wavry_protocol::api::{Grant, Peer, RelayContact};
use wavry_protocol::packet::{Content, Kind, Packet, RejectCode};
use wavry_protocol::{DeviceId, NoiseSecret, Role, SessionId, UserId};

use super::measure::{self, PacketLog};
use super::transport::{Target, Transport};
use crate::fleet::reputation::Outcome;
use crate::platform::core::Core;

const BIND_TIMEOUT: Duration = Duration::from_secs(4);
const OPEN_TIMEOUT: Duration = Duration::from_secs(8);
const FRAME_TIME: Duration = Duration::from_millis(33);
/// A datagram that is later than this after the last frame is lost.
const LINGER: Duration = Duration::from_secs(1);
/// What an address that may be a stranger's gets before a binding: one HELLO, and if it answers,
/// two presentations.
const CAUTIOUS: PacketBudget = PacketBudget { hellos: 1, others: 2 };
const AMPLE: PacketBudget = PacketBudget { hellos: 16, others: 32 };

/// Runs one session, with its host at the first of `targets` and its client at the second. An
/// error is the master's own, and says nothing of the relay.
pub(super) async fn run(
    core: &Core,
    relay: &RelayContact,
    targets: [Target<'_>; 2],
    is_held: bool,
    had_room: bool,
) -> Result<Outcome> {
    let session_keys = Role::BOTH.map(|_| NoiseSecret::generate());
    let device_keys = Role::BOTH.map(|_| NoiseSecret::generate());
    let (now, peers) = (core.clock.now(), session_keys.each_ref().map(NoiseSecret::public_key));
    let lease = core.policy().terms.first(SessionId::random(), relay.relay_id, peers, now);
    let token = core.keys.sign(&mut *core.db.read().await?, &lease, now).await;
    let token = token.map_err(|error| anyhow!("cannot sign a lease: {}", error.code()))?;
    let session = |role: Role, to| {
        let noise_key = device_keys[role.other().index()].public_key();
        let device_id = DeviceId::of(&wavry_protocol::PublicKey::from_bytes([0; 32]), &noise_key);
        let grant = Grant {
            session_id: lease.session_id,
            jti: lease.jti,
            generation: 1,
            lease: token.clone(),
            expires_in_ms: lease.exp.since(now).as_millis() as u64,
            role,
            relay: relay.clone(),
            peer: Peer { user_id: UserId::random(), username: String::new(), device_id, noise_key },
        };
        let [session_key, device_key] =
            [&session_keys, &device_keys].map(|keys| keys[role.index()].clone());
        Session::new(Instant::now(), &grant, vec![to], session_key, device_key)
    };

    let mut test = SyntheticSession::new(lease.session_id);
    // The second end starts once the first is bound, which shows that the relay is there.
    let ends = [(Role::Host, if is_held { AMPLE } else { CAUTIOUS }), (Role::Client, AMPLE)];
    for ((role, budget), target) in ends.into_iter().zip(targets) {
        let Some(transport) = target.open().await? else {
            test.close().await;
            return Ok(Outcome::TimedOut);
        };
        let to = target.address();
        test.ends.push(TestPeer { session: session(role, to), transport, to, budget });
        test.until(BIND_TIMEOUT, |test| test.full || test.ends.iter().all(TestPeer::has_bound))
            .await;
        if !test.ends.iter().all(TestPeer::has_bound) {
            test.close().await;
            return Ok(if test.full { Outcome::Full { had_room } } else { Outcome::TimedOut });
        }
    }
    let is_open = |end: &TestPeer| matches!(end.session.status(), Status::Open);
    if test.until(OPEN_TIMEOUT, |test| test.ends.iter().all(is_open)).await {
        test.stream().await;
    }
    test.close().await;
    Ok(test.log.outcome())
}

/// How many more packets an end may send before it is bound.
struct PacketBudget {
    hellos: u32,
    others: u32,
}

impl PacketBudget {
    fn take(&mut self, kind: Option<Kind>) -> bool {
        let left = if kind == Some(Kind::Hello) { &mut self.hellos } else { &mut self.others };
        left.checked_sub(1).map(|rest| *left = rest).is_some()
    }
}

struct TestPeer {
    session: Session,
    transport: Transport,
    to: SocketAddr,
    budget: PacketBudget,
}

impl TestPeer {
    fn has_bound(&self) -> bool {
        self.session.stats(Instant::now()).bindings > 0
    }
}

async fn readable(end: Option<&mut TestPeer>) {
    match end {
        Some(end) => end.transport.readable().await,
        None => std::future::pending().await,
    }
}

struct SyntheticSession {
    id: SessionId,
    /// The host, then the client.
    ends: Vec<TestPeer>,
    log: PacketLog,
    full: bool,
}

impl SyntheticSession {
    fn new(id: SessionId) -> Self {
        Self { id, ends: Vec::new(), log: PacketLog::default(), full: false }
    }

    /// Video from the host, and input from the client.
    async fn stream(&mut self) {
        let mut rng = fastrand::Rng::new();
        for number in 0..rng.u32(45..=90) {
            let (now, sizes) =
                (Instant::now(), [measure::frame(number, &mut rng), vec![rng.usize(16..96)]]);
            for (end, sizes) in self.ends.iter_mut().zip(sizes) {
                for size in sizes {
                    // What a session that has ended cannot send counts as lost.
                    let _ = end.session.send(now, &self.log.datagram(now, size));
                }
            }
            self.until(FRAME_TIME, |_| false).await;
        }
        self.until(LINGER, |test| test.log.is_complete()).await;
    }

    /// Runs the ends for at most `time`, and says whether `is_done` came to hold.
    async fn until(&mut self, time: Duration, is_done: impl Fn(&Self) -> bool) -> bool {
        let deadline = Instant::now() + time;
        loop {
            self.ends.iter_mut().for_each(|end| end.session.run_timers(Instant::now()));
            self.flush().await;
            if is_done(self) || Instant::now() >= deadline {
                return is_done(self);
            }
            let timers = self.ends.iter().filter_map(|end| end.session.next_timer());
            let wake = timers.fold(deadline, Instant::min);
            let mut ends = self.ends.iter_mut();
            tokio::select! {
                () = readable(ends.next()) => {}
                () = readable(ends.next()) => {}
                () = sleep_until(wake.into()) => {}
            }
            for n in 0..self.ends.len() {
                // Bounded, so that a relay that floods one socket holds up nothing else.
                for _ in 0..64 {
                    let Some(datagram) = self.ends[n].transport.try_recv() else { break };
                    self.receive(n, &datagram);
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn receive(&mut self, n: usize, datagram: &[u8]) {
        let Some(packet) = Packet::parse(datagram).ok().filter(|it| it.header.session == self.id)
        else {
            return;
        };
        match (packet.header.kind, packet.content) {
            (Kind::Forward, _) => self.log.forward_came(datagram),
            (Kind::Cookie, _) => self.log.cookie_came(Instant::now(), n),
            (_, Content::Reject { code: RejectCode::Full, .. }) => self.full = true,
            _ => {}
        }
        let (TestPeer { session, to, .. }, now) = (&mut self.ends[n], Instant::now());
        session.receive(now, *to, datagram);
        while let Some(datagram) = session.recv() {
            self.log.arrived(now, &datagram);
        }
        self.log.answered(session.stats(now).relay_rtt);
    }

    async fn flush(&mut self) {
        for (n, end) in self.ends.iter_mut().enumerate() {
            let has_bound = end.has_bound();
            while let Some(transmit) = end.session.transmit() {
                for packet in transmit.packets() {
                    let kind = Packet::parse(packet).ok().map(|packet| packet.header.kind);
                    match kind {
                        Some(Kind::Forward) => self.log.forward_left(packet),
                        Some(Kind::Hello) => self.log.hello_left(Instant::now(), n),
                        _ => {}
                    }
                    if has_bound || end.budget.take(kind) {
                        end.transport.send(packet).await;
                    }
                }
                end.session.transmitted();
            }
        }
    }

    async fn close(&mut self) {
        self.ends.iter_mut().for_each(|end| end.session.close(Instant::now()));
        self.flush().await;
        for end in std::mem::take(&mut self.ends) {
            end.transport.close().await;
        }
    }
}
