//! Deleting what has run out. Nothing is valid merely because it has not been swept yet.

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;
use wavry_protocol::Timestamp;

use crate::app::App;
use crate::tallies::HOUR;
use crate::{Clock, accounts, admin, audit, fleet, jobs, leases, limits, switches, vouchers};

const INTERVAL: Duration = Duration::from_secs(5 * 60);

pub(crate) async fn run(app: Arc<App>) {
    let mut steadiness = Steadiness::new(&app.clock);
    while app.pause(INTERVAL).await {
        app.policy().limits.prune();
        if !steadiness.holds(&app.clock) {
            warn!("the clock has jumped forward, so nothing is deleted for an hour; check it");
            continue;
        }
        if let Err(error) = once(&app).await {
            warn!(%error, "cannot delete expired rows");
        }
    }
}

/// A clock that is wrongly a year ahead would cost the audit trail, so a jump must last to count.
struct Steadiness {
    /// When the master started, as the clock last implied.
    origin: Timestamp,
    doubted_until: Duration,
}

impl Steadiness {
    fn new(clock: &Clock) -> Self {
        Self { origin: clock.now() - clock.elapsed(), doubted_until: Duration::ZERO }
    }

    fn holds(&mut self, clock: &Clock) -> bool {
        let before = std::mem::replace(&mut self.origin, Self::new(clock).origin);
        if self.origin > before + INTERVAL {
            self.doubted_until = clock.elapsed() + HOUR;
        }
        clock.elapsed() >= self.doubted_until
    }
}

pub(crate) async fn once(app: &App) -> sqlx::Result<()> {
    let now = app.clock.now();
    limits::sweep(app).await?;
    crate::signatures::nonces::sweep(app).await?;
    let mut tx = app.db.write().await?;
    if !jobs::is_due(&mut tx, "sweep", INTERVAL, now).await? {
        return Ok(());
    }
    switches::sweep(&mut tx, now).await?;
    admin::sweep(&mut tx, now).await?;
    accounts::sweep(app, &mut tx).await?;
    crate::recovery::sweep(&mut tx, now).await?;
    crate::tallies::sweep(&mut tx, now).await?;
    crate::overview::sweep(&mut tx, now).await?;
    vouchers::sweep(&mut tx, now).await?;
    leases::sweep(&mut tx, now).await?;
    fleet::sweep(app, &mut tx).await?;
    crate::evidence::sweep(&mut tx, now).await?;
    audit::sweep(app, &mut tx).await?;
    tx.commit().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_forward_is_believed_only_after_an_hour() {
        let clock = Clock::default();
        let mut steadiness = Steadiness::new(&clock);
        clock.advance(HOUR);
        assert!(steadiness.holds(&clock));
        clock.set_off_by(86_400);
        assert!(!steadiness.holds(&clock));
        clock.advance(HOUR - INTERVAL);
        assert!(!steadiness.holds(&clock));
        clock.advance(INTERVAL);
        assert!(steadiness.holds(&clock));
    }
}
