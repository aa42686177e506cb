//! The real programs beside what operators put around them: certificates that are renewed, nginx,
//! PgBouncer, PostgreSQL with TLS, and a mail server.
#![cfg(test)]

mod certificates;
mod databases;
mod fixture;
mod mail;
#[allow(dead_code)]
#[path = "../tunnel/process.rs"]
mod process;
mod proxies;

use std::time::{Duration, Instant};

/// Far longer than anything takes, even on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(120);

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "it did not happen in time");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
