//! Doubting a clock that nothing has set yet, as on a board with no battery.

use std::ops::Range;

use anyhow::{Result, ensure};
use wavry_protocol::Timestamp;

use crate::wall_clock;

/// From July 2026, which is before this release, to the start of 2066, in milliseconds.
const PLAUSIBLE: Range<i64> = 1_782_864_000_000..3_029_529_600_000;

/// Refuses a clock that cannot be right, since whatever it dated would be wrong once it was set.
pub fn check() -> Result<()> {
    let now: Timestamp = wall_clock().whole_seconds();
    ensure!(
        PLAUSIBLE.contains(&now.as_millis()),
        "this machine's clock says {now}, which cannot be right; set it, or turn on NTP"
    );
    Ok(())
}

/// Returns once [`check`] passes. Call it before taking over the signals, so that they end the wait.
#[cfg(feature = "daemon")]
pub async fn until_plausible() {
    let Err(error) = check() else { return };
    tracing::warn!("waiting to start: {error}");
    while check().is_err() {
        crate::systemd::still_starting("Waiting for the clock to be set");
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
    tracing::info!("the clock has been set");
}
