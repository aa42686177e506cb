//! The client's end: local ports that lead to the host's.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::connections::Connections;
use super::control::Control;
use super::notice::{Notice, Refusal};
use super::tcp::{Gauge, Tcp};
use super::udp::{self, Sources};
use super::wire::{self, Request};
use super::{LOOPBACKS, Ports, Protocol};
use crate::session::TrafficClass;
use crate::streams::reset_code;
use crate::{Connection, Error, Stream};

const BACKLOG: u32 = 1024;
/// How often to pick a free port, before giving up on finding one that IPv6 has free as well.
const PICKS: usize = 16;
/// The wait after a connection could not be accepted, as when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Asks the host which ports it offers. A host that does not call [`serve`](super::serve) never
/// answers.
pub async fn offered(connection: &Connection) -> Result<Ports, Error> {
    let mut stream = connection.open_stream().await?;
    let mut list = Vec::new();
    let asked = async {
        stream.write_all(&Request::List.encode()).await?;
        stream.shutdown().await?;
        (&mut stream).take(wire::MAX_LIST as u64 + 1).read_to_end(&mut list).await
    };
    match asked.await {
        Err(error) if error.kind() == ErrorKind::ConnectionAborted => {
            Err(connection.streams.failed().await)
        }
        asked => asked.ok().and_then(|_| wire::decode_list(&list)).ok_or_else(|| {
            io::Error::new(ErrorKind::InvalidData, "the host did not list its ports").into()
        }),
    }
}

/// Ports on this machine's loopback that lead to a host's. They stay open between sessions: TCP
/// connections wait to be accepted, and datagrams to be read.
#[derive(Debug, Default)]
pub struct Forwarder {
    /// Each with the host's port.
    udp: Vec<(Arc<udp::Socket>, u16)>,
    tcp: Vec<(TcpListener, u16)>,
}

impl Forwarder {
    /// One with no ports.
    pub fn new() -> Self {
        Self::default()
    }

    /// Leads the port `local` of 127.0.0.1, and of ::1 if the machine has that, to the host's port
    /// `remote`. Returns the local port, which is any free one if `local` is 0.
    pub fn listen(&mut self, protocol: Protocol, local: u16, remote: u16) -> io::Result<u16> {
        match protocol {
            Protocol::Udp => {
                let (port, sockets) = bind_loopbacks(local, udp::Socket::bind)?;
                self.udp.extend(sockets.map(|socket| (Arc::new(socket), remote)));
                Ok(port)
            }
            Protocol::Tcp => {
                let (port, listeners) = bind_loopbacks(local, bind_tcp)?;
                self.tcp.extend(listeners.map(|listener| (listener, remote)));
                Ok(port)
            }
        }
    }

    /// Drops the datagrams that have come since the last session, which are stale by now.
    pub fn discard_datagrams(&mut self) {
        self.udp.iter().for_each(|(socket, _)| socket.discard());
    }

    /// Carries the ports' traffic, and returns why it no longer can: mostly, that the session has
    /// ended. Cancelling it resets the TCP connections that it carries.
    ///
    /// `refused` is told the host's port whenever the host turns a TCP connection down.
    pub async fn run(
        &mut self,
        connection: &Connection,
        mut refused: impl FnMut(u16, Refusal),
    ) -> Error {
        self.run_with_notices(connection, |notice| {
            if let Notice::Refused { protocol: Protocol::Tcp, port, refusal } = notice {
                refused(port, refusal);
            }
        })
        .await
    }

    /// As [`Self::run`], and tells `notice` whatever the user should hear, refusals included.
    pub async fn run_with_notices(
        &mut self,
        connection: &Connection,
        mut notice: impl FnMut(Notice),
    ) -> Error {
        let streams = &connection.streams;
        let (control, mut notices) = Control::new(self.remote_ports(), streams.extended.clone());
        let (mut datagrams, mut asking) = (JoinSet::new(), JoinSet::new());
        let mut connections = Connections::new(control.clone());
        let (pipe, sources) = (connection.pipe(TrafficClass::Flow), Sources::new(self.udp.clone()));
        datagrams.spawn(udp::carry(pipe, sources, control.clone()));
        let opening = streams.opening();
        asking.spawn(async move { control.ask(opening.await?).await.ok() });
        let mut failed = std::pin::pin!(streams.failed());
        let mut accepts_from = Instant::now();
        loop {
            let ports = self.tcp.iter().filter(|(_, port)| connections.has_room(*port)).collect();
            tokio::select! {
                accepted = accept(ports, accepts_from) => match accepted {
                    Ok((tcp, port)) => {
                        connections.add(port, |gauge| forward(tcp, streams.opening(), port, gauge));
                    }
                    Err(_) => accepts_from = Instant::now() + ACCEPT_PAUSE,
                },
                refusal = connections.tend() => refusal.into_iter().for_each(&mut notice),
                Some(next) = notices.recv() => notice(next),
                Some(stopped) = datagrams.join_next() => return udp::failure(stopped),
                error = &mut failed => return error,
            }
        }
    }

    fn remote_ports(&self) -> Ports {
        let udp = self.udp.iter().map(|&(_, port)| (Protocol::Udp, port..=port));
        udp.chain(self.tcp.iter().map(|&(_, port)| (Protocol::Tcp, port..=port))).collect()
    }
}

/// The next caller at any of `ports`, with the host's port. Cancelling it loses nothing.
async fn accept(ports: Vec<&(TcpListener, u16)>, from: Instant) -> io::Result<(Tcp, u16)> {
    if from > Instant::now() {
        tokio::time::sleep_until(from).await;
    }
    // Starting anywhere keeps a busy port from shutting out those after it.
    let (before, after) = ports.split_at(fastrand::usize(..=ports.len()));
    poll_fn(|context| {
        let polled = after.iter().chain(before).map(|(listener, port)| {
            listener.poll_accept(context).map_ok(|(tcp, _)| (Tcp::new(tcp), *port))
        });
        polled.into_iter().find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}

/// Returns the host's refusal, if that is how the connection ended.
async fn forward(
    tcp: Tcp,
    opening: impl Future<Output = Option<Stream>>,
    port: u16,
    gauge: Gauge,
) -> Option<Notice> {
    let mut stream = opening.await?;
    stream.write_all(&Request::Connect(port).encode()).await.ok()?;
    let error = tcp.join(stream, &gauge).await.err()?;
    let refusal = wire::decode_refusal(reset_code(&error)?)?;
    Some(Notice::Refused { protocol: Protocol::Tcp, port, refusal })
}

/// A port that is taken on ::1 alone counts as taken, or `localhost` would lead to two programs.
fn bind_loopbacks<T>(
    wanted: u16,
    bind: impl Fn(SocketAddr) -> io::Result<(T, u16)>,
) -> io::Result<(u16, impl Iterator<Item = T>)> {
    let [ipv4, ipv6] = LOOPBACKS;
    for _ in 0..if wanted == 0 { PICKS } else { 1 } {
        let (first, port) = bind((ipv4, wanted).into())?;
        match bind((ipv6, port).into()) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            second => {
                return Ok((port, [first].into_iter().chain(second.ok().map(|(it, _)| it))));
            }
        }
    }
    Err(ErrorKind::AddrInUse.into())
}

fn bind_tcp(address: SocketAddr) -> io::Result<(TcpListener, u16)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let port = socket.local_addr()?.port();
    Ok((socket.listen(BACKLOG)?, port))
}
