//! The metrics address: `/metrics`, `/healthz`, `/readyz` and `/status`.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use prometheus::proto::MetricFamily;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};

const MAX_CONNECTIONS: usize = 64;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_STATUS: u64 = 1 << 20;

/// A daemon, as its monitor sees it.
pub trait Monitored: Send + Sync + 'static {
    /// The metrics as they stand.
    fn gather(&self) -> impl Future<Output = Vec<MetricFamily>> + Send;

    /// Whether the daemon should be sent work and, if not, why not.
    fn readiness(&self) -> impl Future<Output = Result<(), &'static str>> + Send;

    /// A report for its operator, in JSON, if it makes one.
    fn status(&self) -> Option<String> {
        None
    }
}

/// Serves the routes until it is dropped.
#[derive(Debug)]
pub struct Monitor {
    address: SocketAddr,
    task: JoinHandle<()>,
}

impl Monitor {
    /// Listens on `address`.
    pub async fn start<D: Monitored>(address: SocketAddr, daemon: Arc<D>) -> Result<Self> {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address} (metrics_listen)"))?;
        let routes = Router::new()
            .route("/metrics", get(metrics::<D>))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness::<D>))
            .route("/status", get(status::<D>))
            .with_state(daemon);
        Ok(Self { address: listener.local_addr()?, task: tokio::spawn(serve(listener, routes)) })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Stops, and returns once the address is free for another listener.
    pub async fn stop(mut self) {
        self.task.abort();
        // The only error is the cancellation that was asked for.
        let _ = (&mut self.task).await;
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// How many tasks this thread's runtime has.
pub fn live_tasks() -> i64 {
    tokio::runtime::Handle::current().metrics().num_alive_tasks() as i64
}

/// Renders metrics in Prometheus's text format.
pub fn render(families: &[MetricFamily]) -> String {
    prometheus::TextEncoder::new().encode_to_string(families).unwrap_or_default()
}

/// The value of one series, such as `name{label="x"}`, in Prometheus's text format.
pub fn sample(text: &str, series: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

/// Asks the monitor that listens on `address` for `path`, and waits for the answer's body.
pub fn fetch(mut address: SocketAddr, path: &str) -> Result<String> {
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    let (mut stream, mut answer) =
        (TcpStream::connect_timeout(&address, STATUS_TIMEOUT)?, String::new());
    stream.set_read_timeout(Some(STATUS_TIMEOUT))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    stream.take(MAX_STATUS).read_to_string(&mut answer).context("no answer came")?;
    Ok(answer.split_once("\r\n\r\n").context("the answer is not HTTP")?.1.to_owned())
}

async fn serve(listener: TcpListener, routes: Router) {
    let mut connections = JoinSet::new();
    loop {
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            // Usually the process is out of descriptors, which retrying at once would not cure.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.spawn(
            hyper::server::conn::http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone())),
        );
    }
}

async fn metrics<D: Monitored>(State(daemon): State<Arc<D>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], render(&daemon.gather().await))
}

async fn status<D: Monitored>(State(daemon): State<Arc<D>>) -> impl IntoResponse {
    let json = [(header::CONTENT_TYPE, "application/json")];
    daemon.status().map(|status| (json, status)).ok_or(StatusCode::NOT_FOUND)
}

async fn readiness<D: Monitored>(State(daemon): State<Arc<D>>) -> (StatusCode, String) {
    match daemon.readiness().await {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}
