//! Showing how far a long step has come.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::sys;

const INTERVAL: Duration = Duration::from_secs(5);

/// Writes a line to standard error every few seconds, so a short step writes none.
pub(crate) struct Progress {
    what: &'static str,
    total: usize,
    began: Instant,
    shown: Instant,
}

impl Progress {
    pub(crate) fn new(what: &'static str, total: usize) -> Self {
        Self { what, total, began: Instant::now(), shown: Instant::now() }
    }

    pub(crate) fn reach(&mut self, done: usize) {
        if self.shown.elapsed() >= INTERVAL && (1..self.total).contains(&done) {
            self.shown = Instant::now();
            let left = self.began.elapsed().mul_f64((self.total - done) as f64 / done as f64);
            eprintln!("{done} of {} {}, about {} s to go", self.total, self.what, left.as_secs());
        }
    }
}

/// Does `work` for each of `total` things, a few at a time, and keeps their order.
pub(crate) async fn each<T>(
    what: &'static str,
    total: usize,
    work: impl AsyncFn(usize) -> Result<T>,
) -> Result<Vec<T>> {
    let (mut progress, mut done) = (Progress::new(what, total), Vec::new());
    let mut pending = stream::iter(0..total).map(|n| work(n)).buffered(4);
    while let Some(outcome) = pending.try_next().await? {
        sys::check_interrupt()?;
        done.push(outcome);
        progress.reach(done.len());
    }
    Ok(done)
}
