//! HTTP/1.1 over [`Transport`]s, which are used again until the network changes.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::http::response::Parts;
use hyper::{Method, Request, Uri};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::ClientConfig;
use url::{Position, Url};

use crate::dial::Proxies;
use crate::network::Generation;
use crate::transport::{CONNECT_TIMEOUT, Transport};

pub(crate) const USER_AGENT: &str = concat!("wavry/", env!("CARGO_PKG_VERSION"));

/// A request with the headers that all have, and no body yet.
pub(crate) fn request(method: Method, url: &Url) -> io::Result<Request<Bytes>> {
    Request::builder()
        .method(method)
        .uri(&url[..Position::AfterQuery])
        .header(header::ACCEPT, HeaderValue::from_static("*/*"))
        .header(header::USER_AGENT, HeaderValue::from_static(USER_AGENT))
        .body(Bytes::new())
        .map_err(io::Error::other)
}

pub(crate) async fn within<T>(
    patience: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(patience, work).await.map_err(|_| timed_out())?
}

type HttpClient = Client<Connector, Full<Bytes>>;

/// Clones share their connections.
#[derive(Debug, Clone)]
pub(crate) struct Pool {
    connector: Connector,
    keep_idle: Duration,
    current: Arc<Mutex<Option<(Generation, HttpClient)>>>,
}

impl Pool {
    pub(crate) fn new(tls: Arc<ClientConfig>, keep_idle: Duration, proxies: Proxies) -> Self {
        Self { connector: Connector(tls, proxies), keep_idle, current: Arc::default() }
    }

    /// `patience` is for the whole answer, with its body.
    pub(crate) async fn send(
        &self,
        request: Request<Bytes>,
        patience: Duration,
    ) -> io::Result<Answer> {
        let (began, sent) = (Instant::now(), self.client().request(request.map(Full::new)));
        let response = within(patience, async { sent.await.map_err(io::Error::other) }).await?;
        let (head, body) = response.into_parts();
        Ok(Answer { head, body, began, patience })
    }

    /// A connection from before a change may be dead even though its route looks the same.
    fn client(&self) -> HttpClient {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Generation::now();
        current.take_if(|(made, _)| *made != now);
        let fresh = || {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(self.keep_idle)
                .pool_max_idle_per_host(if self.keep_idle.is_zero() { 0 } else { usize::MAX })
                .build(self.connector.clone())
        };
        current.get_or_insert_with(|| (now, fresh())).1.clone()
    }
}

/// An answer whose body is still to be read.
pub(crate) struct Answer {
    pub(crate) head: Parts,
    body: Incoming,
    began: Instant,
    patience: Duration,
}

impl Answer {
    /// The server's, in DER.
    pub(crate) fn certificate(&self) -> Option<&[u8]> {
        self.head.extensions.get().map(|Certificate(der)| &der[..])
    }

    /// The next part of the body, or `None` at its end.
    pub(crate) async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        // A timeout alone would let a body that never pauses go on for ever.
        let left = self.patience.checked_sub(self.began.elapsed()).ok_or_else(timed_out)?;
        let next = async { self.body.frame().await.transpose().map_err(io::Error::other) };
        Ok(within(left, next).await?.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "operation timed out")
}

#[derive(Clone)]
struct Certificate(Arc<[u8]>);

impl Connection for Transport {
    fn connected(&self) -> Connected {
        match self.certificate() {
            Some(der) => Connected::new().extra(Certificate(der.into())),
            None => Connected::new(),
        }
    }
}

#[derive(Debug, Clone)]
struct Connector(Arc<ClientConfig>, Proxies);

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<Transport>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let tls = (uri.scheme_str() != Some("http")).then(|| self.0.clone());
        let port = uri.port_u16().unwrap_or(if tls.is_some() { 443 } else { 80 });
        let proxies = self.1;
        Box::pin(async move {
            let open = Transport::open(uri.host().unwrap_or_default(), port, tls, proxies);
            Ok(TokioIo::new(within(CONNECT_TIMEOUT, open).await?.probing_after_change()))
        })
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;
    use crate::network::Simulated;
    use crate::{Link, MasterUrl};

    /// Answers each GET with the status and headers that `head` gives for its path, and counts the
    /// connections.
    pub(crate) async fn serve(head: fn(&str) -> String) -> (MasterUrl, Arc<AtomicUsize>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        let connections = Arc::<AtomicUsize>::default();
        let counter = connections.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                counter.fetch_add(1, Ordering::Relaxed);
                tokio::spawn(async move {
                    let (mut lines, mut status) = (BufReader::new(stream).lines(), String::new());
                    while let Ok(Some(line)) = lines.next_line().await {
                        if let Some(rest) = line.strip_prefix("GET ") {
                            status = head(rest.split(' ').next().unwrap());
                        } else if line.is_empty() {
                            let answer = format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n");
                            lines.get_mut().write_all(answer.as_bytes()).await.unwrap();
                        }
                    }
                });
            }
        });
        (url, connections)
    }

    #[tokio::test]
    async fn a_connection_is_used_again_until_the_network_changes() {
        let network = Simulated::take().await;
        let (url, connections) = serve(|_| "200 OK".into()).await;
        let link = Link::new(url).unwrap();
        for expected in [1, 2] {
            for _ in 0..3 {
                link.get("/").send::<()>().await.unwrap();
            }
            assert_eq!(connections.load(Ordering::Relaxed), expected);
            network.change();
        }
    }

    #[tokio::test]
    async fn a_link_follows_no_redirect() {
        let moved =
            |path: &str| if path == "/" { "307 Moved\r\nlocation: /b" } else { "200 OK" }.into();
        let link = Link::new(serve(moved).await.0).unwrap();
        assert_eq!(link.get("/").send::<()>().await.unwrap_err().status(), Some(307));
    }
}
