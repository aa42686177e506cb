//! The metrics address: `/metrics`, `/healthz` and `/readyz`.

use std::net::SocketAddr;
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

/// A daemon, as its monitor sees it.
pub trait Monitored: Send + Sync + 'static {
    /// The metrics as they stand.
    fn gather(&self) -> impl Future<Output = Vec<MetricFamily>> + Send;

    /// Whether the daemon should be sent work and, if not, why not.
    fn readiness(&self) -> impl Future<Output = Result<(), &'static str>> + Send;
}

/// Serves the three routes until it is dropped.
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

/// Renders metrics in Prometheus's text format.
pub fn render(families: &[MetricFamily]) -> String {
    prometheus::TextEncoder::new().encode_to_string(families).unwrap_or_default()
}

/// The value of one series, such as `name{label="x"}`, in Prometheus's text format.
pub fn sample(text: &str, series: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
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

async fn readiness<D: Monitored>(State(daemon): State<Arc<D>>) -> (StatusCode, String) {
    match daemon.readiness().await {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}
