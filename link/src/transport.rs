//! The byte stream under a request or a WebSocket, which fails as soon as its route is gone.

use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use std::{fmt, io};

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::MaybeTlsStream;

use crate::dial::{self, Proxies};
use crate::network::{Changes, Generation, source_for};

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const PROBES: u32 = 3;

pub(crate) struct Transport {
    stream: MaybeTlsStream<TcpStream>,
    route: Route,
    next_change: NextChange,
    probes_after_change: bool,
}

type NextChange = Pin<Box<dyn Future<Output = Changes> + Send + Sync>>;

impl Transport {
    /// It has no time limit of its own.
    pub(crate) async fn open(
        host: &str,
        port: u16,
        tls: Option<Arc<ClientConfig>>,
        proxies: Proxies,
    ) -> io::Result<Self> {
        let began = Generation::now();
        let stream = dial::connect(host, port, proxies).await?;
        let route = Route { source: stream.local_addr()?.ip(), peer: stream.peer_addr()? };
        let stream = match tls {
            None => MaybeTlsStream::Plain(stream),
            Some(tls) => {
                let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
                let secure =
                    TlsConnector::from(tls).connect(name.map_err(io::Error::other)?, stream);
                tokio::select! {
                    stream = secure => MaybeTlsStream::Rustls(stream?),
                    error = route.lost(Changes::since(began)) => return Err(error),
                }
            }
        };
        let next_change = next_change(Changes::since(began));
        Ok(Self { stream, route, next_change, probes_after_change: false })
    }

    /// After a change that leaves the route as it was, has the system find out whether the
    /// connection still works. The probes never stop, so this is for one that will soon be closed.
    pub(crate) fn probing_after_change(self) -> Self {
        Self { probes_after_change: true, ..self }
    }

    fn probe(&self) -> io::Result<()> {
        let socket = SockRef::from(self.stream.get_ref());
        // Keep-alives wait while anything that was sent is unacknowledged.
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some((PROBES + 1) * PROBE_INTERVAL))?;
        let probes = TcpKeepalive::new().with_time(PROBE_INTERVAL).with_interval(PROBE_INTERVAL);
        socket.set_tcp_keepalive(&probes.with_retries(PROBES))
    }

    /// The server's, in DER.
    pub(crate) fn certificate(&self) -> Option<&[u8]> {
        let MaybeTlsStream::Rustls(stream) = &self.stream else { return None };
        Some(stream.get_ref().1.peer_certificates()?.first()?)
    }
}

fn next_change(mut changes: Changes) -> NextChange {
    Box::pin(async move {
        changes.changed().await;
        changes
    })
}

#[derive(Clone, Copy)]
struct Route {
    source: IpAddr,
    peer: SocketAddr,
}

impl Route {
    /// Fails unless this machine would still send to the peer from the same address.
    fn check(self) -> io::Result<()> {
        if source_for(self.peer) == Some(self.source) {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::ConnectionAborted, "this machine's network has changed"))
    }

    async fn lost(self, mut changes: Changes) -> io::Error {
        loop {
            changes.changed().await;
            if let Err(error) = self.check() {
                return error;
            }
        }
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Poll::Ready(read) = Pin::new(&mut self.stream).poll_read(context, buffer) {
            return Poll::Ready(read);
        }
        loop {
            self.next_change = next_change(ready!(self.next_change.as_mut().poll(context)));
            self.route.check()?;
            if self.probes_after_change {
                // Without probes, the request still has its time limit.
                let _ = self.probe();
            }
        }
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
