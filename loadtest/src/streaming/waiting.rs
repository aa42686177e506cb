//! Waits that an interrupt ends.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::sleep;

use crate::sys;

const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(5);

pub(super) async fn until(what: &str, mut is_done: impl FnMut() -> bool) -> Result<()> {
    let began = Instant::now();
    while !is_done() {
        sys::check_interrupt()?;
        ensure!(began.elapsed() < PATIENCE, "waited {PATIENCE:?} for {what}");
        sleep(POLL).await;
    }
    Ok(())
}

/// Calls `look` every few milliseconds for `time`.
pub(super) async fn watch(time: Duration, mut look: impl FnMut() -> Result<()>) -> Result<()> {
    let end = Instant::now() + time;
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        sys::check_interrupt()?;
        look()?;
        sleep(left.min(POLL)).await;
    }
    Ok(())
}

pub(super) async fn pass(time: Duration) -> Result<()> {
    watch(time, || Ok(())).await
}
