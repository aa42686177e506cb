//! Sending HELLOs to relays over UDP, and reading the COOKIEs that answer them.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use wavry_protocol::packet::{self, COOKIE_LEN, Content, HELLO_LEN, Packet};
use wavry_protocol::{Role, SessionId};

use super::mtu::Search;

pub(super) const MAX_RELAYS: usize = 32;
/// Of each kind, for one relay.
pub(super) const MAX_ADDRESSES: usize = 8;
/// For each IP version. Several show whether a NAT keeps ports by rule or by chance.
const SOCKETS: usize = 4;
const TRIES: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(1);
/// How long a large HELLO's answer may trail that of a small one which was sent after it.
const REORDER_WAIT: Duration = Duration::from_millis(150);

/// An answered HELLO.
pub(super) struct Echo {
    pub(super) local: SocketAddr,
    pub(super) relay: SocketAddr,
    /// Where the relay saw it come from.
    pub(super) observed: SocketAddr,
    pub(super) round_trip: Duration,
}

impl Echo {
    pub(super) fn is_translated(&self) -> bool {
        (self.local.ip(), self.local.port()) != (self.observed.ip(), self.observed.port())
    }
}

/// Greets every target from several sockets at once. It fails only if no socket can be opened.
pub(super) async fn send_hellos(targets: &[Vec<SocketAddr>]) -> io::Result<Vec<Echo>> {
    let (ipv4, ipv6) = targets.iter().flatten().partition::<Vec<_>, _>(|it| it.is_ipv4());
    let (mut tasks, mut failure) = (JoinSet::new(), None);
    for family in [ipv4, ipv6] {
        let Some(&first) = family.first() else { continue };
        for _ in 0..SOCKETS {
            match Prober::open(first) {
                Ok(prober) => _ = tasks.spawn(prober.send_hellos(family.clone())),
                Err(error) => failure = Some(error),
            }
        }
    }
    match failure {
        Some(error) if tasks.is_empty() => Err(error),
        _ => Ok(tasks.join_all().await.into_iter().flatten().collect()),
    }
}

/// The largest HELLO that reaches `relay` with fragmentation forbidden.
pub(super) async fn largest_payload(relay: SocketAddr) -> io::Result<usize> {
    let mut prober = Prober::open(relay)?;
    if quinn_udp::UdpSocketState::new((&prober.socket).into())?.may_fragment() {
        return Err(io::Error::other("this system cannot forbid fragmentation"));
    }
    let (mut search, mut largest) = (Search::new(relay), HELLO_LEN);
    while let sizes @ [top, ..] = &search.sizes()[..] {
        let mut heard = false;
        for _ in 0..TRIES {
            if largest >= *top {
                break;
            }
            for &size in sizes.iter().filter(|&&size| size > largest) {
                prober.send(relay, size).await;
            }
            // A small one follows, to tell a datagram that is too large from a path that is slow.
            prober.send(relay, HELLO_LEN).await;
            let mut deadline = Instant::now() + TIMEOUT;
            while largest < *top
                && let Some((hello, _)) = prober.answer(deadline).await
            {
                (heard, largest) = (true, largest.max(hello.len));
                if hello.len == HELLO_LEN {
                    deadline = Instant::now() + REORDER_WAIT;
                }
            }
        }
        if !heard {
            return Err(io::Error::other(format!("{relay} stopped answering")));
        }
        search.narrow(largest);
    }
    Ok(search.arrived)
}

struct Hello {
    to: SocketAddr,
    len: usize,
    sent: Instant,
}

struct Prober {
    socket: UdpSocket,
    /// Each has a random session id of its own, which only someone on its path can answer.
    unanswered: HashMap<SessionId, Hello>,
    answered: Vec<(Hello, SocketAddr)>,
}

impl Prober {
    fn open(like: SocketAddr) -> io::Result<Self> {
        let socket = bind(like)?;
        socket.set_nonblocking(true)?;
        let socket = UdpSocket::from_std(socket)?;
        Ok(Self { socket, unanswered: HashMap::new(), answered: Vec::new() })
    }

    async fn send_hellos(mut self, mut silent: Vec<SocketAddr>) -> Vec<Echo> {
        let mut echoes = Vec::new();
        for _ in 0..TRIES {
            for &relay in &silent {
                self.send(relay, HELLO_LEN).await;
            }
            let deadline = Instant::now() + TIMEOUT;
            while !silent.is_empty()
                && let Some((Hello { to: relay, sent, .. }, observed)) = self.answer(deadline).await
            {
                let round_trip = sent.elapsed();
                silent.retain(|&other| other != relay);
                let local = self.source_for(relay);
                echoes.extend(local.map(|local| Echo { local, relay, observed, round_trip }));
            }
        }
        echoes
    }

    /// The socket is bound to no address, so the routing table says which one it sends from.
    fn source_for(&self, relay: SocketAddr) -> io::Result<SocketAddr> {
        let route = bind(relay)?;
        route.connect(relay)?;
        Ok(SocketAddr::new(route.local_addr()?.ip(), self.socket.local_addr()?.port()))
    }

    /// One that cannot be sent counts as lost.
    async fn send(&mut self, to: SocketAddr, len: usize) {
        let session = SessionId::random();
        let mut hello = packet::hello(Role::Client, session).to_vec();
        hello.resize(len, 0);
        self.unanswered.insert(session, Hello { to, len, sent: Instant::now() });
        // The first failure may only report an ICMP error about an earlier datagram.
        if self.socket.send_to(&hello, to).await.is_err() {
            let _ = self.socket.send_to(&hello, to).await;
        }
    }

    /// The next HELLO to be answered, and where the relay saw it come from.
    async fn answer(&mut self, deadline: Instant) -> Option<(Hello, SocketAddr)> {
        let mut buffer = [0; 64 * COOKIE_LEN];
        while self.answered.is_empty() && Instant::now() < deadline {
            let Ok(len) = timeout_at(deadline, self.socket.recv(&mut buffer)).await.ok()? else {
                continue;
            };
            // Forbidding fragmentation turns GRO on too, so one read may hold several.
            for packet in buffer[..len].chunks(COOKIE_LEN).flat_map(Packet::parse) {
                if let Content::Cookie { observed, .. } = packet.content
                    && let Some(hello) = self.unanswered.remove(&packet.header.session)
                {
                    self.answered.push((hello, observed));
                }
            }
        }
        self.answered.pop()
    }
}

fn bind(like: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let any: IpAddr =
        if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    std::net::UdpSocket::bind((any, 0))
}
