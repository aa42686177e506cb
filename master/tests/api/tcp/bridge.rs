//! A TCP port that passes a WebSocket's datagrams to a relay's UDP port, well or badly.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::net::{TcpListener, TcpSocket, UdpSocket};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;
use wavry_link::tcp::Connection;
use wavry_protocol::packet::MAX_LEN;

pub(super) struct Bridge {
    pub(super) address: SocketAddr,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
    /// `localhost` may lead to IPv6 too, where this keeps the port ours and closed.
    _twin: Option<TcpSocket>,
}

#[derive(Default)]
struct Shared {
    longest: AtomicUsize,
    connections: AtomicUsize,
    datagrams: AtomicUsize,
}

impl Bridge {
    /// It drops datagrams that are longer than `longest`.
    pub(super) async fn start(relay: SocketAddr, longest: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let shared = Arc::new(Shared { longest: longest.into(), ..Shared::default() });
        let address = listener.local_addr().unwrap();
        let task = tokio::spawn(listen(listener, relay, shared.clone()));
        let twin = TcpSocket::new_v6().ok();
        let _twin = twin.filter(|it| it.bind((Ipv6Addr::LOCALHOST, address.port()).into()).is_ok());
        Self { address, shared, _task: AbortOnDropHandle::new(task), _twin }
    }

    pub(super) fn carry_up_to(&self, longest: usize) {
        self.shared.longest.store(longest, Ordering::Relaxed);
    }

    /// How many connections have come, and how many datagrams on them.
    pub(super) fn counts(&self) -> [usize; 2] {
        [&self.shared.connections, &self.shared.datagrams].map(|it| it.load(Ordering::Relaxed))
    }
}

async fn listen(listener: TcpListener, relay: SocketAddr, shared: Arc<Shared>) {
    let (tls, mut tasks) = (acceptor(), JoinSet::new());
    while let Ok((stream, _)) = listener.accept().await {
        shared.connections.fetch_add(1, Ordering::Relaxed);
        stream.set_nodelay(true).unwrap();
        let (handshake, shared) = (tls.accept(stream), shared.clone());
        tasks.spawn(async move {
            carry(Connection::accept(Box::new(handshake.await?)).await?, relay, &shared).await
        });
    }
}

fn acceptor() -> TlsAcceptor {
    let made = rcgen::generate_simple_self_signed(["relay".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let config = ServerConfig::builder_with_provider(wavry_link::crypto_provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into());
    Arc::new(config.unwrap()).into()
}

/// Does for a connection that a master has handed over what a bridge does for its own.
pub(super) async fn carry_all(connection: Connection, relay: SocketAddr) -> io::Result<()> {
    carry(connection, relay, &Shared { longest: MAX_LEN.into(), ..Shared::default() }).await
}

async fn carry(mut connection: Connection, relay: SocketAddr, shared: &Shared) -> io::Result<()> {
    let (socket, mut buffer) = (UdpSocket::bind("127.0.0.1:0").await?, [0; MAX_LEN]);
    socket.connect(relay).await?;
    loop {
        tokio::select! {
            datagrams = connection.recv() => for datagram in datagrams?.iter() {
                shared.datagrams.fetch_add(1, Ordering::Relaxed);
                if datagram.len() <= shared.longest.load(Ordering::Relaxed) {
                    socket.send(datagram).await?;
                }
            },
            len = socket.recv(&mut buffer) => {
                connection.queue().push(Instant::now(), [&buffer[..len?]]);
            }
        }
    }
}
