//! Accepting connections and serving them.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::admission::{Admission, Connection};
use super::endpoint::Endpoint;
use crate::platform::core::Core;

const MAX_HEAD: usize = 16 << 10;
/// Ends a connection that sends requests and never reads the answers. WebSockets are exempt.
const MAX_AGE: Duration = Duration::from_secs(10 * 60);
/// For the request in hand at that age, which may be waiting for a host's consent.
const AGE_GRACE: Duration = Duration::from_secs(30);
const STOP_GRACE: Duration = Duration::from_secs(2);
/// Connections that wait to be accepted, as when every host returns after a restart.
const BACKLOG: u32 = 4096;
/// What the kernel holds for a peer that does not read. Left alone, it would hold megabytes.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 16 << 10;

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Connections inherit it.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(crate) async fn serve(
    core: Arc<Core>,
    listener: TcpListener,
    endpoint: Arc<RwLock<Endpoint>>,
    router: Router,
) {
    let admission = Admission::new(core.metrics.connections.clone());
    let most = admission.most(&core.policy().settings);
    if most < core.policy().settings.max_connections.into() {
        warn!(most, "too few open files for max_connections; raise `ulimit -n`");
    }
    while let Some(accepted) = core.stop.run_until_cancelled(listener.accept()).await {
        let Ok((stream, peer)) = accepted else {
            // Usually the process is out of descriptors, which retrying at once would not cure.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let settings = &core.policy().settings;
        let tls = endpoint.read().unwrap_or_else(PoisonError::into_inner).tls.clone();
        let Some(connection) = admission.admit(peer.ip(), tls.is_some(), settings) else {
            continue;
        };
        // Only a connection that is gone already refuses this.
        let _ = stream.set_nodelay(true);
        let time_limit = Duration::from_secs(settings.read_timeout_secs);
        let evicted = connection.evicted.clone();
        let http =
            HttpConnection { core: core.clone(), router: router.clone(), connection, time_limit };
        core.tasks.spawn(evicted.run_until_cancelled_owned(async move {
            let Some(tls) = tls else {
                return http.run(stream).await;
            };
            let handshake = timeout(time_limit, tls.accept(stream));
            if let Some(Ok(Ok(stream))) = http.core.stop.run_until_cancelled(handshake).await {
                http.run(stream).await;
            }
        }));
    }
}

struct HttpConnection {
    core: Arc<Core>,
    router: Router,
    connection: Connection,
    time_limit: Duration,
}

impl HttpConnection {
    async fn run(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let (connection, router) =
            (Arc::new(self.connection), TowerToHyperService::new(self.router));
        let service = service_fn(move |mut request| {
            request.extensions_mut().insert(connection.clone());
            router.call(request)
        });
        let mut serving = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.time_limit)
                .max_buf_size(MAX_HEAD)
                .serve_connection(TokioIo::new(stream), service)
                .with_upgrades()
        );
        tokio::select! {
            _ = &mut serving => return,
            _ = timeout(MAX_AGE, self.core.stop.cancelled()) => serving.as_mut().graceful_shutdown(),
        }
        let stopped = async {
            self.core.stop.cancelled().await;
            sleep(STOP_GRACE).await;
        };
        tokio::select! {
            _ = timeout(AGE_GRACE, serving) => {}
            () = stopped => {}
        }
    }
}
