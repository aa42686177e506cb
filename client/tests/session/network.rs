//! A virtual network on which the client library's sessions meet the relay's engine.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_client::session::{Session, Stats, Status};
use wavry_client::{Ending, Options};
use wavry_protocol::api::{Grant, Peer, RelayContact};
use wavry_protocol::lease::Lease;
use wavry_protocol::*;
use wavry_relay::VirtualRelay;

use crate::tcp_leg::TcpLeg;
use crate::{at, secs};

pub(crate) const RELAY: &str = "203.0.113.1:7444";
pub(crate) const SPARE: &str = "203.0.113.2:7444";
const START: Duration = Duration::from_secs(1_900_000_000);

/// What the network does to each packet.
#[derive(Clone, Copy)]
pub(crate) struct Conditions {
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    pub(crate) delay: Duration,
    /// Added at random, which reorders.
    pub(crate) jitter: Duration,
}

pub(crate) const CLEAN: Conditions = Conditions {
    loss: 0.0,
    duplication: 0.0,
    delay: Duration::from_millis(10),
    jitter: Duration::ZERO,
};

/// Whether a network passes a UDP datagram of this length: outwards, then inwards.
pub(crate) type Filter = [fn(usize) -> bool; 2];

pub(crate) const BLOCKED: Filter = [|_| false; 2];
pub(crate) const OPEN: Filter = [|_| true; 2];

/// Given the time and a packet's length, how much longer it takes, or `None` if it is lost.
pub(crate) type Impairment = Box<dyn FnMut(Duration, usize) -> Option<Duration>>;

pub(crate) struct End {
    pub(crate) session: Session,
    pub(crate) address: SocketAddr,
    /// While set, it hears nothing, does nothing, and its clock stands still.
    pub(crate) asleep: bool,
    /// The largest packet that its link carries, either way.
    pub(crate) mtu: usize,
    pub(crate) udp: Filter,
    pub(crate) tcp: TcpLeg,
    /// What happens to its packets on the direct path, besides the network's conditions.
    pub(crate) direct: Impairment,
    pub(crate) clock: Instant,
    /// When a datagram last came, and the longest wait for one.
    pub(crate) heard: Option<Duration>,
    pub(crate) longest_silence: Duration,
    pub(crate) sent: u64,
    pub(crate) received: BTreeSet<u64>,
}

/// Signs a lease for whoever asks, and pushes it to the other end.
pub(crate) struct Master {
    pub(crate) up: bool,
    pub(crate) revoked: bool,
    pub(crate) lease: Lease,
    pub(crate) issued_at: Vec<Duration>,
    pub(crate) address: &'static str,
    /// The end that hears nothing from the master before this time, even if it asks.
    pub(crate) slow: (Role, Duration),
    /// How long a lease must be wanted before it comes, and since when one has been.
    pub(crate) delay: Duration,
    pub(crate) asked_at: Option<Duration>,
    pub(crate) offers_tcp: bool,
}

pub(crate) struct Network {
    pub(crate) now: Duration,
    pub(crate) conditions: Conditions,
    pub(crate) relay: Option<VirtualRelay>,
    /// Where the master sends a session that wants to leave, if it is there.
    pub(crate) spare: Option<VirtualRelay>,
    pub(crate) ends: [End; 2],
    pub(crate) master: Master,
    /// Whether the ends can reach each other without the relay.
    pub(crate) open_between: bool,
    /// Every packet that any party has sent.
    pub(crate) capture: Vec<Vec<u8>>,
    in_flight: BTreeMap<(Duration, usize), (SocketAddr, SocketAddr, Vec<u8>)>,
    rng: fastrand::Rng,
}

fn device_key(role: Role) -> NoiseSecret {
    NoiseSecret::from_bytes([0x10 << role.index(); 32])
}

pub(crate) fn payload(number: u64, len: usize) -> Vec<u8> {
    number
        .to_be_bytes()
        .into_iter()
        .chain(b"plaintext!".iter().copied().cycle())
        .take(len)
        .collect()
}

impl Master {
    pub(crate) fn grant(&self, role: Role) -> Grant {
        let noise_key = device_key(role.other()).public_key();
        Grant {
            session_id: self.lease.session_id,
            jti: self.lease.jti,
            generation: self.issued_at.len() as u64,
            lease: self.lease.sign(&VirtualRelay::issuer()).into(),
            expires_in_ms: 300_000,
            role,
            relay: RelayContact {
                relay_id: VirtualRelay::ID,
                noise_key: VirtualRelay::noise_key(),
                addresses: vec![RELAY.into()],
            },
            peer: Peer {
                user_id: UserId::random(),
                username: String::new(),
                device_id: DeviceId::of(
                    &wavry_protocol::PublicKey::from_bytes([0; 32]),
                    &noise_key,
                ),
                noise_key,
            },
        }
    }
}

impl Network {
    pub(crate) fn new(seed: u64, conditions: Conditions) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let keys = Role::BOTH.map(|_| NoiseSecret::from_bytes(std::array::from_fn(|_| rng.u8(..))));
        let lease = Lease::new(
            SessionId::random(),
            VirtualRelay::ID,
            keys.each_ref().map(NoiseSecret::public_key),
            Timestamp::from_millis(0) + START,
        );
        let master = Master {
            up: true,
            revoked: false,
            lease,
            issued_at: vec![Duration::ZERO],
            address: RELAY,
            slow: (Role::Host, Duration::ZERO),
            delay: Duration::ZERO,
            asked_at: None,
            offers_tcp: false,
        };
        let ends = Role::BOTH.map(|role| {
            let clock = Instant::now();
            End {
                session: Session::new(
                    clock,
                    &master.grant(role),
                    vec![at(RELAY)],
                    keys[role.index()].clone(),
                    device_key(role),
                ),
                address: at(["192.0.2.1:3000", "[2001:db8::1]:2000"][role.index()]),
                asleep: false,
                mtu: 1472,
                udp: OPEN,
                tcp: TcpLeg::default(),
                direct: Box::new(|_, _| Some(Duration::ZERO)),
                clock,
                heard: None,
                longest_silence: Duration::ZERO,
                sent: 0,
                received: BTreeSet::new(),
            }
        });
        Self {
            now: Duration::ZERO,
            conditions,
            relay: Some(VirtualRelay::default()),
            spare: None,
            ends,
            master,
            open_between: true,
            capture: Vec::new(),
            in_flight: BTreeMap::new(),
            rng,
        }
    }

    /// A network on which both ends have opened.
    pub(crate) fn open(seed: u64, conditions: Conditions) -> Self {
        let mut network = Self::new(seed, conditions);
        while !network.is_open() {
            network.run(secs(1) / 100);
            assert!(
                network.now < secs(20),
                "seed {seed}: {:?}",
                network.ends.each_ref().map(|end| end.session.status())
            );
        }
        network
    }

    pub(crate) fn configure(&mut self, role: Role, options: &Options) {
        let end = &mut self.ends[role.index()];
        end.session.configure(end.clock, options);
    }

    pub(crate) fn is_open(&self) -> bool {
        self.ends.iter().all(|end| matches!(end.session.status(), Status::Open))
    }

    pub(crate) fn stats(&self) -> [Stats; 2] {
        self.ends.each_ref().map(|end| end.session.stats(end.clock))
    }

    pub(crate) fn start_relay(&mut self) {
        let mut relay = VirtualRelay::default();
        relay.set_wall_clock(self.wall());
        self.relay = Some(relay);
    }

    pub(crate) fn send(&mut self, role: Role, len: usize) {
        let end = &mut self.ends[role.index()];
        end.sent += 1;
        end.session.send(end.clock, &payload(end.sent, len)).unwrap();
    }

    /// Both ends send a datagram every `interval`.
    pub(crate) fn stream(&mut self, time: Duration, interval: Duration) {
        for _ in 0..time.as_millis() / interval.as_millis() {
            Role::BOTH.into_iter().for_each(|role| self.send(role, 100));
            self.run(interval);
        }
    }

    /// Streams from `role` alone, and returns how long it took for a datagram to get through.
    pub(crate) fn time_to_deliver(&mut self, role: Role) -> Duration {
        let (began, first) = (self.now, self.ends[role.index()].sent + 1);
        while self.ends[role.other().index()].received.last() < Some(&first) {
            self.send(role, 100);
            self.run(secs(1) / 200);
            assert!(self.now - began < secs(60), "the stream never came back");
        }
        self.now - began
    }

    /// How many datagrams have not arrived, once those in flight have had time to.
    pub(crate) fn lost(&mut self) -> u64 {
        self.run(secs(1));
        self.ends.iter().map(|end| end.sent).sum::<u64>()
            - self.ends.iter().map(|end| end.received.len() as u64).sum::<u64>()
    }

    /// Lets time pass, jumping from one event to the next.
    pub(crate) fn run(&mut self, time: Duration) {
        let until = self.now + time;
        loop {
            self.process_events();
            let timers = self.ends.iter().filter(|end| !end.asleep).filter_map(|end| {
                Some(end.session.next_timer()?.saturating_duration_since(end.clock))
            });
            let relay = self.relay.iter().chain(&self.spare).filter_map(VirtualRelay::next_timer);
            let arrival = self.in_flight.keys().next().map(|(due, _)| *due - self.now);
            let step = timers.chain(relay).chain(arrival).fold(until - self.now, Duration::min);
            if self.now == until {
                return;
            }
            self.now += step;
            self.ends.iter_mut().filter(|end| !end.asleep).for_each(|end| end.clock += step);
            self.relay.iter_mut().chain(&mut self.spare).for_each(|relay| relay.advance(step));
        }
    }

    pub(crate) fn inject(&mut self, from: SocketAddr, to: SocketAddr, datagram: &[u8]) {
        let Conditions { loss, duplication, delay, jitter } = self.conditions;
        let (len, now) = (datagram.len(), self.now);
        if let Some(end) = self.ends.iter().find(|end| end.tcp.has(from) || end.tcp.has(to)) {
            self.capture.push(datagram.to_vec());
            let due = (now + delay + end.tcp.detour, self.capture.len());
            self.in_flight
                .extend(end.tcp.passes(len).then(|| (due, (from, to, datagram.to_vec()))));
            return;
        }
        let links: Vec<_> =
            self.ends.iter().filter(|end| [from, to].contains(&end.address)).collect();
        let is_direct = links.len() == 2;
        let passes =
            links.iter().all(|end| len <= end.mtu && end.udp[usize::from(end.address == to)](len))
                && (!is_direct || self.open_between);
        let sender = self.ends.iter_mut().find(|end| is_direct && end.address == from);
        let extra = sender.map_or(Some(Duration::ZERO), |end| (end.direct)(now, len));
        let (passes, delay) = (passes && extra.is_some(), delay + extra.unwrap_or_default());
        for _ in 0..1 + u8::from(self.rng.f64() < duplication) {
            self.capture.push(datagram.to_vec());
            if self.rng.f64() >= loss && passes {
                let due = self.now + delay + jitter.mul_f64(self.rng.f64());
                self.in_flight.insert((due, self.capture.len()), (from, to, datagram.to_vec()));
            }
        }
    }

    fn wall(&self) -> Timestamp {
        Timestamp::from_millis(0) + START + self.now
    }

    fn process_events(&mut self) {
        let mut outgoing = Vec::new();
        while let Some(entry) =
            self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now)
        {
            let (from, to, datagram) = entry.remove();
            if let Some(end) = self.ends.iter_mut().find(|end| end.address == to && !end.asleep) {
                end.session.receive(end.clock, from, &datagram);
            } else if let Some(end) = self.ends.iter_mut().find(|end| end.tcp.has(to)) {
                end.session.receive(end.clock, end.tcp.session_side(to), &datagram);
            } else if let Some(relay) =
                (if to == at(RELAY) { &mut self.relay } else { &mut self.spare })
                    .as_mut()
                    .filter(|_| [RELAY, SPARE].map(at).contains(&to))
            {
                relay.receive(from, &datagram);
            }
        }
        for (relay, address) in [(&mut self.relay, RELAY), (&mut self.spare, SPARE)] {
            outgoing.extend(
                relay
                    .iter_mut()
                    .flat_map(VirtualRelay::take_sent)
                    .map(|(to, datagram)| (at(address), to, datagram)),
            );
        }
        for end in self.ends.iter_mut().filter(|end| !end.asleep) {
            end.tcp.dial(&mut end.session, end.clock, 6 * self.conditions.delay);
            end.session.run_timers(end.clock);
        }
        self.serve_leases();
        for end in &mut self.ends {
            while let Some(transmit) = end.session.transmit() {
                let (from, to) = match end.tcp.relay_side(transmit.to) {
                    Some(connection) => (connection, at(RELAY)),
                    None => (end.address, transmit.to),
                };
                outgoing.extend(transmit.packets().map(|packet| (from, to, packet.to_vec())));
                end.session.transmitted();
            }
            while let Some(datagram) = end.session.recv() {
                let number = u64::from_be_bytes(*datagram.first_chunk().unwrap());
                assert!(end.received.insert(number), "datagram {number} arrived twice");
                assert_eq!(datagram, payload(number, datagram.len()));
                let silence = self.now - end.heard.replace(self.now).unwrap_or(self.now);
                end.longest_silence = end.longest_silence.max(silence);
            }
        }
        outgoing.into_iter().for_each(|(from, to, datagram)| self.inject(from, to, &datagram));
    }

    fn serve_leases(&mut self) {
        let (wall, Self { master, ends, now, spare, .. }) = (self.wall(), &mut *self);
        let reaches_master = |(end, role): &(&mut End, Role)| {
            master.up && !end.asleep && (*role != master.slow.0 || *now >= master.slow.1)
        };
        let mut ends: Vec<_> = ends.iter_mut().zip(Role::BOTH).filter(reaches_master).collect();
        let asking = ends
            .iter()
            .filter(|(end, _)| end.session.wants_lease() && end.session.jti() == master.lease.jti);
        let leaving = asking.map(|(end, _)| end.session.wants_to_leave().is_some()).max();
        master.asked_at = leaving.and(master.asked_at.or(Some(*now)));
        let delay = master.delay;
        if let Some(leaving) = master.asked_at.take_if(|at| *now >= *at + delay).and(leaving) {
            master.lease =
                Lease::new(master.lease.session_id, VirtualRelay::ID, master.lease.peers, wall);
            master.issued_at.push(*now);
            if leaving && spare.is_some() {
                master.address = SPARE;
            }
        }
        for (end, role) in ends.iter_mut().filter(|(end, _)| end.session.jti() != master.lease.jti)
        {
            match master.revoked {
                false => {
                    let (grant, addresses) = (master.grant(*role), vec![at(master.address)]);
                    end.session.renew_with_tcp(end.clock, &grant, addresses, master.offers_tcp)
                }
                true if end.session.wants_lease() => end.session.end(end.clock, Ending::Revoked),
                true => {}
            }
        }
    }
}
