//! Video streams through a distant relay. Each peer has a socket of its own, so that a network
//! card spreads them over its queues as it would real ones.

use std::net::SocketAddrV4;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};
use serde::Serialize;
use wavry_protocol::random_bytes;

use crate::figures::percentiles;
use crate::load::{Handshake, Shape, Stamp, Step, Workload};
use crate::relays::{Binding, Bound, Issuer};
use crate::sys::{self, Inbox, Outbox, Part, Socket};

const SHAPE: Shape = Workload::Video.shape();
const RETRY: Duration = Duration::from_millis(500);
const TRIES: usize = 8;
/// How long the last packets have to arrive.
const GRACE: Duration = Duration::from_secs(1);

/// How one step went. The delays are to the relay and back.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Level {
    streams: usize,
    pub(super) mbps: f64,
    pub(super) lost_percent: f64,
    pub(super) p50_ms: f64,
    pub(super) p99_ms: f64,
}

pub(super) struct Streams {
    relay: SocketAddrV4,
    issuer: Issuer,
    /// Each stream's client and host.
    ends: Vec<[(Socket, Bound); 2]>,
    hosts: OwnedFd,
}

impl Streams {
    pub(super) fn new(relay: SocketAddrV4, issuer: Issuer) -> Result<Self> {
        let hosts = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        Ok(Self { relay, issuer, ends: Vec::new(), hosts })
    }

    /// Binds streams until there are `count`, and keeps the silent hosts bound.
    pub(super) fn grow(&mut self, count: usize) -> Result<()> {
        let bind = |mut binding: Binding| {
            let socket = Socket::on_all_addresses(self.relay.ip().is_loopback())?;
            complete_handshake(&socket, self.relay, &mut binding)?;
            anyhow::Ok((socket, binding.bound()?))
        };
        let mut pinged = None::<Instant>;
        while self.ends.len() < count {
            if pinged.is_none_or(|at| at.elapsed().as_secs() >= 10) {
                pinged = Some(Instant::now());
                for (socket, peer) in self.ends.iter_mut().flatten() {
                    socket.udp().send_to(peer.ping().request(), self.relay)?;
                }
            }
            let [client, host] = self.issuer.pair();
            let [client, host] = [bind(client)?, bind(host)?];
            host.0.enable_gro()?;
            let index = epoll::EventData::new_u64(self.ends.len() as u64);
            epoll::add(&self.hosts, host.0.udp(), index, epoll::EventFlags::IN)?;
            self.ends.push([client, host]);
        }
        Ok(())
    }

    /// Sends `mbps` on every stream, the streams' bursts evenly spaced.
    pub(super) fn run(&mut self, mbps: u32, duration: Duration) -> Result<Level> {
        let (streams, burst) = (self.ends.len(), SHAPE.burst as u64);
        let mut bytes = [0xa5; SHAPE.burst * SHAPE.datagram_bytes];
        let gap =
            Duration::from_secs_f64(bytes.len() as f64 * 8e-6 / f64::from(mbps) / streams as f64);
        let (mut inbox, mut outbox) = (Inbox::for_coalesced(), Outbox::new());
        let (mut ready, mut delays) = (Vec::with_capacity(64), Vec::new());
        let (trial, start, mut bursts, mut arrived) = (random_bytes(), Instant::now(), 0, 0);
        loop {
            sys::check_interrupt()?;
            let now = start.elapsed();
            if now >= duration + GRACE || now >= duration && arrived == u64::from(bursts) * burst {
                break;
            }
            if now < duration && now >= gap * bursts {
                let session = bursts as usize % streams;
                let [(socket, client), _] = &mut self.ends[session];
                for datagram in bytes.chunks_mut(SHAPE.datagram_bytes) {
                    client.sent += 1;
                    Stamp { trial, session, seq: client.sent, sent: now }.write(datagram);
                    client.seal(client.sent, datagram);
                }
                let (to, segment) = (self.relay, SHAPE.datagram_bytes);
                let part = Part { to, from: None, segment, bytes: &bytes, continues: false };
                outbox.send(socket, [part]).context("cannot send the load")?;
                bursts += 1;
            }
            let wait =
                if now < duration { (gap * bursts).saturating_sub(now) } else { GRACE / 100 };
            ready.clear();
            match epoll::wait(
                &self.hosts,
                spare_capacity(&mut ready),
                Some(&Timespec::try_from(wait)?),
            ) {
                Err(rustix::io::Errno::INTR) => continue,
                outcome => outcome?,
            };
            for event in &ready {
                let [_, (socket, _)] = &self.ends[event.data.u64() as usize];
                let reads = inbox.take(socket).context("cannot receive the load")?;
                let (datagrams, now) = (reads.flat_map(|read| read.datagrams()), start.elapsed());
                for stamp in datagrams.filter_map(Stamp::read).filter(|it| it.trial == trial) {
                    // A prime stride samples every place in a burst alike.
                    if arrived % 17 == 0 {
                        delays.push(now.saturating_sub(stamp.sent));
                    }
                    arrived += 1;
                }
            }
        }
        let sent = u64::from(bursts) * burst;
        let took = percentiles(&mut delays).context("no packet came back through the relay")?;
        let [p50_ms, p99_ms] = took.map(|delay| delay.as_secs_f64() * 1000.0);
        let mbps = (sent * SHAPE.datagram_bytes as u64) as f64 * 8e-6 / duration.as_secs_f64();
        let lost_percent = 100.0 * sent.saturating_sub(arrived) as f64 / sent as f64;
        Ok(Level { streams, mbps, lost_percent, p50_ms, p99_ms })
    }
}

fn complete_handshake(
    socket: &Socket,
    relay: SocketAddrV4,
    handshake: &mut impl Handshake,
) -> Result<()> {
    let mut inbox = Inbox::for_datagrams();
    for _ in 0..TRIES {
        sys::check_interrupt()?;
        socket.udp().send_to(handshake.request(), relay)?;
        socket.wait(RETRY)?;
        for read in inbox.take(socket)?.filter(|read| read.from == relay) {
            if handshake.answer(read.bytes)? == Step::Done {
                return Ok(());
            }
        }
    }
    bail!("no answer from {relay}")
}
