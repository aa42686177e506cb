//! Reading a daemon's metrics.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use wavry_service::monitor;

pub(crate) struct Scrape(String);

impl Scrape {
    pub(crate) fn of(address: SocketAddr) -> Result<Self> {
        monitor::fetch(address, "/metrics").map(Self)
    }

    /// A series is named without its `wavry_relay_` or `wavry_master_`.
    pub(crate) fn value(&self, series: &str) -> Result<f64> {
        let named = |daemon| monitor::sample(&self.0, &format!("wavry_{daemon}_{series}"));
        named("relay").or_else(|| named("master")).with_context(|| format!("no metric {series}"))
    }

    pub(crate) fn series(&self) -> usize {
        self.0.lines().filter(|line| line.starts_with("wavry_")).count()
    }
}
