//! Requests at a steady rate, whether or not earlier ones have been answered.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::sys;

/// Past this many, a request waits for an earlier one's answer. The wait counts in its time.
const MAX_OPEN: usize = 256;

pub(super) struct Outcome<T> {
    pub(super) answers: Vec<T>,
    /// From when each was due, not from when it was sent.
    pub(super) times: Vec<Duration>,
    pub(super) elapsed: Duration,
}

pub(super) async fn pace<T: Send + 'static>(
    rate: u32,
    requests: impl Iterator<Item: Future<Output = Result<T>> + Send + 'static>,
) -> Result<Outcome<T>> {
    let (start, places, mut open) =
        (Instant::now(), Arc::new(Semaphore::new(MAX_OPEN)), JoinSet::new());
    for (n, request) in (1..).zip(requests) {
        sys::check_interrupt()?;
        let due = start + Duration::from_secs(n) / rate;
        sleep_until(due).await;
        let place = places.clone().acquire_owned().await?;
        open.spawn(async move {
            let answer = request.await;
            drop(place);
            answer.map(|answer| (answer, due.elapsed()))
        });
    }
    let outcomes: Result<_> = open.join_all().await.into_iter().collect();
    let (answers, times) = outcomes.context("a lease was not granted")?;
    Ok(Outcome { answers, times, elapsed: start.elapsed() })
}
