//! The closed loop: keep a window of packets in flight, and count those that arrive.

use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use wavry_protocol::{Role, random_bytes};

use super::stamp::Stamp;
use super::tracker::Tracker;
use super::{Peers, Shape};
use crate::sys::{self, BATCH, Inbox, Outbox, Part};

/// Silence for this long means that everything in flight is lost.
pub(super) const STALL: Duration = Duration::from_millis(100);
/// How long to wait for a relay that has delivered nothing: it may only be starved of CPU.
pub(super) const FIRST_ARRIVAL: Duration = Duration::from_secs(5);
/// Keeps what one call sends within the processor's cache.
const MAX_PACKETS_A_CALL: usize = 256;

/// Writes the header that a relay expects.
pub(crate) trait Framing: Sync {
    /// Writes over the front of a datagram from `session`'s client.
    fn frame(&self, session: usize, seq: u64, datagram: &mut [u8]);
}

/// The way through a relay whose sessions are set up.
pub(crate) struct Path {
    pub(crate) framing: Box<dyn Framing>,
    /// Where clients send.
    pub(crate) entry: SocketAddrV4,
    /// Where each session's packets reach its host from.
    pub(crate) exits: Vec<SocketAddrV4>,
    /// How many bytes the relay takes off each datagram.
    pub(crate) stripped: usize,
}

/// What happened in one period of load.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Counts {
    pub(crate) sent: u64,
    pub(crate) delivered: u64,
    /// Datagrams that arrived but do not count: repeated, misdirected, cut short or foreign.
    pub(crate) stray: u64,
    /// From the first send until sending had stopped and the last packet had arrived.
    pub(crate) elapsed: Duration,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.sent += other.sent;
        self.delivered += other.delivered;
        self.stray += other.stray;
        self.elapsed += other.elapsed;
    }
}

pub(crate) struct Generator<'a> {
    pub(super) peers: &'a Peers,
    path: &'a Path,
    pub(super) shape: Shape,
    pub(super) spin: bool,
    trial: [u8; 8],
    began: Instant,
    pub(super) tracker: Tracker,
    next_session: usize,
    bursts: Vec<u8>,
    inbox: Inbox,
    outbox: Outbox,
}

impl<'a> Generator<'a> {
    /// With `spin` it never sleeps, so the relay is not charged for waking it. That needs a core
    /// of its own.
    pub(crate) fn new(peers: &'a Peers, path: &'a Path, shape: Shape, spin: bool) -> Self {
        let bursts = BATCH.min(MAX_PACKETS_A_CALL / shape.burst);
        Self {
            peers,
            path,
            shape,
            spin,
            trial: random_bytes(),
            began: Instant::now(),
            tracker: Tracker::new(shape.sessions),
            next_session: 0,
            bursts: vec![0xa5; bursts * shape.burst * shape.datagram_bytes],
            inbox: Inbox::for_coalesced(),
            outbox: Outbox::new(),
        }
    }

    /// Keeps up to `window` packets in flight for `duration`, then waits for the last of them.
    pub(crate) fn run(&mut self, window: usize, duration: Duration) -> Result<Counts> {
        self.tracker.begin_period();
        let mut counts = Counts::default();
        let start = Instant::now();
        let (mut now, mut active) = (start, start);
        loop {
            sys::check_interrupt()?;
            let sending = now - start < duration;
            let room = window.saturating_sub(self.tracker.in_flight());
            // Refilling a packet at a time would cost a system call for each.
            let refill = sending && room >= self.shape.burst.max(window / 4);
            if refill {
                counts.sent += self.send(room)?;
                active = Instant::now();
            }
            // The clock is read first, so that time spent descheduled is never taken for silence.
            now = Instant::now();
            if self.receive(&mut counts, drop)? {
                active = Instant::now();
            } else if !refill && !self.spin && self.tracker.in_flight() > 0 {
                self.peers.socket(Role::Host).wait(STALL)?;
            }
            let silence = now.saturating_duration_since(active);
            if sending && silence > STALL {
                self.tracker.presume_lost();
            }
            let time_limit = if counts.delivered == 0 { FIRST_ARRIVAL } else { STALL };
            if !sending && (counts.delivered == counts.sent || silence > time_limit) {
                counts.elapsed = duration.max(active - start);
                return Ok(counts);
            }
        }
    }

    /// Sends as many whole bursts as `room` and one call allow, and says how many packets.
    pub(super) fn send(&mut self, room: usize) -> Result<u64> {
        let Shape { sessions, datagram_bytes: segment, burst } = self.shape;
        let count = (room / burst).min(self.bursts.len() / (burst * segment));
        let bursts = &mut self.bursts[..count * burst * segment];
        let turns = (self.next_session..).map(|turn| turn % sessions);
        let sent = self.began.elapsed();
        for (bytes, session) in bursts.chunks_mut(burst * segment).zip(turns.clone()) {
            for datagram in bytes.chunks_mut(segment) {
                let seq = self.tracker.issue(session);
                Stamp { trial: self.trial, session, seq, sent }.write(datagram);
                self.path.framing.frame(session, seq, datagram);
            }
        }
        let parts = bursts.chunks(burst * segment).zip(turns).map(|(bytes, session)| {
            let from = Some(self.peers.ip(session, Role::Client));
            Part { to: self.path.entry, from, segment, bytes, continues: false }
        });
        self.outbox.send(self.peers.socket(Role::Client), parts).context("cannot send the load")?;
        self.next_session = (self.next_session + count) % sessions;
        Ok((count * burst) as u64)
    }

    /// Takes one batch, gives `note` each packet's delay, and says whether any of them counted.
    pub(super) fn receive(
        &mut self,
        counts: &mut Counts,
        mut note: impl FnMut(Duration),
    ) -> Result<bool> {
        let before = counts.delivered;
        let len = self.shape.datagram_bytes - self.path.stripped;
        let reads = self.inbox.take(self.peers.socket(Role::Host));
        let now = self.began.elapsed();
        for read in reads.context("cannot receive the load")? {
            for datagram in read.datagrams() {
                let counted = Stamp::read(datagram).filter(|stamp| {
                    stamp.trial == self.trial
                        && datagram.len() == len
                        && self.path.exits.get(stamp.session) == Some(&read.from)
                        && read.to == Some(self.peers.ip(stamp.session, Role::Host))
                        && self.tracker.arrive(stamp.session, stamp.seq)
                });
                match counted {
                    Some(stamp) => {
                        counts.delivered += 1;
                        note(now.saturating_sub(stamp.sent));
                    }
                    None => counts.stray += 1,
                }
            }
        }
        Ok(counts.delivered > before)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::thread;

    use super::*;
    use crate::sys::Socket;

    struct Unframed;

    impl Framing for Unframed {
        fn frame(&self, _: usize, _: u64, _: &mut [u8]) {}
    }

    const SHAPE: Shape = Shape { sessions: 2, datagram_bytes: 200, burst: 4 };

    /// Runs `test` with a generator, and the socket that it takes for the relay.
    fn with_relay(test: impl FnOnce(Generator<'_>, &Peers, &Socket)) {
        let (peers, relay) = (
            Peers::open(2, crate::network::Link::Loopback).unwrap(),
            Socket::on_localhost().unwrap(),
        );
        relay.udp().set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let entry = SocketAddrV4::new(Ipv4Addr::LOCALHOST, relay.port());
        let path = Path { framing: Box::new(Unframed), entry, exits: vec![entry; 2], stripped: 0 };
        test(Generator::new(&peers, &path, SHAPE, false), &peers, &relay);
    }

    #[test]
    fn only_whole_packets_from_the_relay_to_the_right_host_count() {
        with_relay(|mut generator, peers, relay| {
            assert_eq!(generator.send(8).unwrap(), 8);
            let [one, two, three, four] = [(); 4].map(|()| {
                let mut datagram = [0; 200];
                let (len, from) = relay.udp().recv_from(&mut datagram).unwrap();
                assert_eq!((len, from), (200, peers.address(0, Role::Client).into()));
                datagram
            });
            let (host, other) = (peers.address(0, Role::Host), peers.address(1, Role::Host));
            relay.udp().send_to(&one, host).unwrap();
            relay.udp().send_to(&one, host).unwrap();
            relay.udp().send_to(&two, other).unwrap();
            relay.udp().send_to(&three[1..], host).unwrap();
            Socket::on_localhost().unwrap().udp().send_to(&four, host).unwrap();

            let (mut counts, start) = (Counts::default(), Instant::now());
            while counts.delivered + counts.stray < 5 && start.elapsed().as_secs() < 60 {
                generator.receive(&mut counts, drop).unwrap();
                thread::yield_now();
            }
            assert_eq!((counts.delivered, counts.stray), (1, 4));
        });
    }

    #[test]
    fn run_ends_and_counts_nothing_when_the_relay_drops_everything() {
        with_relay(|mut generator, _, _| {
            let counts = generator.run(8, Duration::from_millis(1)).unwrap();
            assert_eq!((counts.sent, counts.delivered), (8, 0));
        });
    }
}
