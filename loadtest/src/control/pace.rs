//! Requests at a steady rate, whether or not earlier ones have been answered.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use wavry_link::Link;

use crate::sys;

/// Requests take turns on so many connections. The wait for one counts in a request's time.
const CONNECTIONS: usize = 128;

/// Each link keeps one connection open, since it carries one request at a time.
pub(super) fn links(like: &Link) -> Result<Vec<Link>> {
    (0..CONNECTIONS).map(|_| Ok(Link::new(like.url().clone())?)).collect()
}

pub(super) struct Outcome<T> {
    pub(super) answers: Vec<T>,
    /// From when each was due, not from when it was sent.
    pub(super) times: Vec<Duration>,
    pub(super) elapsed: Duration,
}

pub(super) async fn pace<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    rate: u32,
    links: &[Link],
    requests: impl Iterator<Item: FnOnce(Link) -> F>,
) -> Result<Outcome<T>> {
    let (give_back, mut idle) = mpsc::unbounded_channel();
    for link in links {
        give_back.send(link.clone())?;
    }
    let (start, mut open) = (Instant::now(), JoinSet::new());
    for (n, request) in (1..).zip(requests) {
        sys::check_interrupt()?;
        let due = start + Duration::from_secs(n) / rate;
        sleep_until(due).await;
        let link = idle.recv().await.context("no connection is left")?;
        let (answer, give_back) = (request(link.clone()), give_back.clone());
        open.spawn(async move {
            let answer = answer.await;
            give_back.send(link)?;
            anyhow::Ok((answer?, due.elapsed()))
        });
    }
    let outcomes: Result<_> = open.join_all().await.into_iter().collect();
    let (answers, times) = outcomes.context("a lease was not granted")?;
    Ok(Outcome { answers, times, elapsed: start.elapsed() })
}
