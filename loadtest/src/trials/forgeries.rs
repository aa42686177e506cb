//! The packets of a flood on a relay, and the thread's loop that sends them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use wavry_protocol::api::Grant;
use wavry_protocol::binding::{Presentation, Presenter};
use wavry_protocol::lease::Lease;
use wavry_protocol::packet::{self, Content, Header, Kind, MAX_LEN, Packet};
use wavry_protocol::{NoiseSecret, Role, SessionId, SigningKey};

use crate::sys::{Outbox, Part, Socket};

const FORGERS: u8 = 200;
/// HELLOs come from each address of 127.16.0.0/12 in turn.
pub(super) const HELLO_SOURCES: u64 = 1 << 20;
/// Each batch has this many times two HELLOs, one piece of junk, a replay and a forged lease.
const GROUPS: usize = 12;
pub(super) const GROUP: u64 = 5;

pub(super) struct Flood {
    socket: Socket,
    relay: SocketAddrV4,
    /// A packet that the relay has forwarded, from its bound sender's address.
    replay: (Ipv4Addr, Vec<u8>),
    forged: Vec<(Ipv4Addr, Vec<u8>)>,
}

impl Flood {
    /// Binds both ends of `grant`, to have something to replay. Half the forgers name one of the
    /// `live` sessions, which the relay serves first. Their cookies last a minute.
    pub(super) fn prepare(
        grant: &Grant,
        keys: [NoiseSecret; 2],
        live: &[SessionId],
    ) -> Result<Self> {
        let relay = grant.relay.addresses.first().context("the relay has no address")?.parse()?;
        let (socket, replay) =
            (Socket::on_all_addresses(true)?, (Ipv4Addr::UNSPECIFIED, Vec::new()));
        socket.udp().set_read_timeout(Some(Duration::from_secs(10)))?;
        let (mut flood, relay_key) =
            (Self { socket, relay, replay, forged: Vec::new() }, grant.relay.noise_key);
        for (role, session_key) in Role::BOTH.into_iter().zip(keys) {
            let from = Ipv4Addr::new(127, 7, 0, 1 + role as u8);
            let presenter = Presenter { session: grant.session_id, role, session_key, relay_key };
            let mut presentation = flood.present(from, &presenter, grant.lease.expose())?;
            let key = presentation.finish(&flood.ask(from, presentation.datagram())?)?.tag_key;
            let header = Header::from_peer(Kind::Forward, role, grant.session_id);
            flood.replay = (from, key.packet(&header, 1, &[0; 1000]));
        }
        flood.ask(flood.replay.0, &flood.replay.1)?;

        let (key, footer) =
            (SigningKey::generate(), grant.lease.expose().rsplit('.').next().unwrap_or_default());
        for n in 0..FORGERS {
            let session = if n % 2 == 0 {
                live[usize::from(n / 2) % live.len()]
            } else {
                SessionId::random()
            };
            let presenter = Presenter {
                session,
                role: Role::Client,
                session_key: NoiseSecret::generate(),
                relay_key,
            };
            let peers = [presenter.session_key.public_key(); 2];
            let token = Lease::new(session, grant.relay.relay_id, peers, SystemTime::now().into())
                .sign(&key);
            // With the real key's name, the relay must check the signature.
            let token = format!("{}.{footer}", token.rsplit_once('.').unwrap_or_default().0);
            let from = Ipv4Addr::new(127, 8, n, 1);
            flood.forged.push((from, flood.present(from, &presenter, &token)?.datagram().into()));
        }
        Ok(flood)
    }

    /// Sends up to `rate` packets a second until `stop`, and returns how many groups went.
    pub(super) fn send(&self, rate: f64, stop: &AtomicBool) -> Result<u64> {
        let (began, mut outbox, mut rng, mut groups) =
            (Instant::now(), Outbox::new(), fastrand::Rng::with_seed(1), 0);
        let junk: Vec<_> = std::iter::repeat_with(|| rng.u8(..)).take(2 * MAX_LEN).collect();
        let hello = packet::hello(Role::Client, SessionId::random());
        let source = |n: u64| Ipv4Addr::from_bits(0x7f10_0000 | (n % HELLO_SOURCES) as u32);
        while !stop.load(Ordering::Relaxed) {
            let due = Duration::from_secs_f64((groups * GROUP) as f64 / rate);
            thread::sleep(due.saturating_sub(began.elapsed()));
            let batch = (groups..).take(GROUPS).flat_map(|n| {
                let (forger, forged) = &self.forged[n as usize % self.forged.len()];
                let junk = &junk[rng.usize(..MAX_LEN)..][..rng.usize(1..=MAX_LEN)];
                let (replayer, replay) = &self.replay;
                [
                    (source(2 * n), &hello[..]),
                    (source(2 * n + 1), &hello),
                    (source(n), junk),
                    (*replayer, replay),
                    (*forger, forged),
                ]
            });
            outbox.send(&self.socket, batch.map(|(from, bytes)| self.part(from, bytes)))?;
            groups += GROUPS as u64;
        }
        Ok(groups)
    }

    fn present(&self, from: Ipv4Addr, presenter: &Presenter, lease: &str) -> Result<Presentation> {
        let answer = self.ask(from, &packet::hello(presenter.role, presenter.session))?;
        let Content::Cookie { cookie, .. } = Packet::parse(&answer)?.content else {
            bail!("no COOKIE came")
        };
        Ok(presenter.present(cookie, 1, lease)?)
    }

    fn ask(&self, from: Ipv4Addr, bytes: &[u8]) -> Result<Vec<u8>> {
        let mut answer = [0; MAX_LEN];
        Outbox::new().send(&self.socket, [self.part(from, bytes)])?;
        let len = self.socket.udp().recv(&mut answer).context("the relay did not answer")?;
        Ok(answer[..len].into())
    }

    fn part<'a>(&self, from: Ipv4Addr, bytes: &'a [u8]) -> Part<'a> {
        Part { to: self.relay, from: Some(from), segment: bytes.len(), bytes, continues: false }
    }
}
