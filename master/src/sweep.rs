//! Deleting what has run out. Nothing is valid merely because it has not been swept yet.

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;
use wavry_protocol::Timestamp;

use crate::app::App;
use crate::clock::DAY;
use crate::db::Tx;
use crate::{accounts, admin, audit, fleet, jobs, leases, limits, switches, vouchers};

pub(crate) const JOB: &str = "sweep";
const INTERVAL: Duration = Duration::from_secs(5 * 60);

pub(crate) async fn run(app: Arc<App>) {
    while app.pause(INTERVAL).await {
        app.policy().limits.prune();
        if let Err(error) = once(&app).await {
            warn!(%error, "cannot delete expired rows");
        }
    }
}

pub(crate) async fn once(app: &App) -> sqlx::Result<()> {
    if !app.steadiness.holds() {
        return Ok(());
    }
    let now = app.clock.now();
    limits::sweep(app).await?;
    crate::signatures::nonces::sweep(app).await?;
    let mut tx = app.db.write().await?;
    if !jobs::is_due(&mut tx, JOB, INTERVAL, now).await? {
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
    forget_the_future(&mut tx, now).await?;
    tx.commit().await
}

/// What a fast clock wrote would keep a dead relay or replica alive, or a quota spent, until then.
async fn forget_the_future(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    let relays = sqlx::query("UPDATE relays SET heard_at = $1 WHERE heard_at > $2");
    relays.bind(now.as_millis()).bind((now + INTERVAL).as_millis()).execute(&mut **tx).await?;
    for statement in [
        "DELETE FROM tallies WHERE expires_at > $1",
        "DELETE FROM daily_quotas WHERE expires_at > $1",
    ] {
        sqlx::query(statement).bind((now + 2 * DAY).as_millis()).execute(&mut **tx).await?;
    }
    crate::replicas::forget_beats_after(tx, INTERVAL).await
}
