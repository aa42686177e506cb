//! Connections to a relay's TCP port that never show a lease.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, sink, split};
use tokio::net::TcpSocket;
use tokio::time::sleep;
use tokio_rustls::TlsConnector;
use wavry_link::ServerCheck;
use wavry_link::tcp::PATH;

use super::executor::Executor;
use crate::site::Site;

/// Each has a /24 in here to itself.
pub(super) const NETWORK: &str = "10.0.0.0/8";
/// A record of 16,000 bytes begins, and in it a ClientHello.
const HALF_HELLO: [u8; 11] = [22, 3, 1, 0x3e, 0x80, 1, 0, 0x3e, 0x7c, 3, 3];
/// A binary frame of 1,006 bytes with a mask of zeros, which acknowledges nothing and holds one
/// datagram of [`JUNK_LEN`].
const MESSAGE_HEAD: [u8; 14] = [0x82, 0xfe, 0x03, 0xee, 0, 0, 0, 0, 0, 0, 0, 0, 0x03, 0xe8];
const JUNK_LEN: usize = 1000;
const JUNK_GAP: Duration = Duration::from_millis(100);

/// How far a connection gets before it stalls or sends junk.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Tcp,
    Hello,
    Tls,
    WebSocket,
}

/// Dropping it ends the flood.
pub(super) struct Strangers {
    flood: Arc<Flood>,
    _executor: Executor,
}

struct Flood {
    relay: SocketAddr,
    tls: TlsConnector,
    /// The mean wait before each connection.
    pause: Duration,
    connections: AtomicU64,
    websockets: AtomicU64,
}

impl Strangers {
    pub(super) fn start(
        site: &Site,
        relay: SocketAddr,
        count: u16,
        pause: Duration,
        seed: u64,
    ) -> Result<Self> {
        let tls = Arc::new(ServerCheck::Nothing.client()?.with_no_client_auth()).into();
        let flood =
            Arc::new(Flood { relay, tls, pause, connections: 0.into(), websockets: 0.into() });
        let (executor, mut rng) = (Executor::at(site)?, Rng::with_seed(seed));
        for number in 0..count {
            executor.spawn(flood.clone().keep_connecting(number, rng.fork()));
        }
        Ok(Self { flood, _executor: executor })
    }

    /// How many connections have opened, and how many of those got a WebSocket.
    pub(super) fn opened(&self) -> [u64; 2] {
        [&self.flood.connections, &self.flood.websockets].map(|it| it.load(Ordering::Relaxed))
    }
}

impl Flood {
    async fn keep_connecting(self: Arc<Self>, number: u16, mut rng: Rng) {
        loop {
            sleep(self.pause.mul_f64(2.0 * rng.f64())).await;
            // Being thrown out is what should happen.
            let _ = self.connect(number, &mut rng).await;
        }
    }

    async fn connect(&self, number: u16, rng: &mut Rng) -> io::Result<()> {
        let stage =
            [Stage::Tcp, Stage::Hello, Stage::Tls, Stage::WebSocket][usize::from(number % 4)];
        let junk = (number / 4 % 2 == 1).then_some(rng);
        let (socket, [high, low]) = (TcpSocket::new_v4()?, number.to_be_bytes());
        socket.bind((Ipv4Addr::new(10, high, low, 1), 0).into())?;
        let mut stream = socket.connect(self.relay).await?;
        self.connections.fetch_add(1, Ordering::Relaxed);
        if stage == Stage::Hello {
            stream.write_all(&HALF_HELLO).await?;
        }
        if matches!(stage, Stage::Tcp | Stage::Hello) {
            return linger(stream, &[], junk).await;
        }
        let mut stream = self.tls.connect(self.relay.ip().into(), stream).await?;
        if stage == Stage::Tls {
            return linger(stream, &[], junk).await;
        }
        let request = format!(
            "GET {PATH} HTTP/1.1\r\nHost: {}\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
            self.relay
        );
        stream.write_all(request.as_bytes()).await?;
        let mut status = [0; 12];
        stream.read_exact(&mut status).await?;
        self.websockets.fetch_add(status.ends_with(b"101").into(), Ordering::Relaxed);
        linger(stream, &MESSAGE_HEAD, junk).await
    }
}

/// Stays until the relay closes the connection. Given a source of `junk`, it sends some after
/// `head` again and again.
async fn linger(
    stream: impl AsyncRead + AsyncWrite,
    head: &[u8],
    junk: Option<&mut Rng>,
) -> io::Result<()> {
    let ((mut reader, mut writer), mut ignored) = (split(stream), sink());
    let send = async {
        let Some(rng) = junk else { return std::future::pending().await };
        let mut message = [head, &[0; JUNK_LEN]].concat();
        loop {
            rng.fill(&mut message[head.len()..]);
            writer.write_all(&message).await?;
            sleep(JUNK_GAP).await;
        }
    };
    tokio::select! {
        closed = copy(&mut reader, &mut ignored) => closed.map(drop),
        failed = send => failed,
    }
}
