//! Deleting what has run out. Nothing is valid merely because it has not been swept yet.

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use crate::app::App;
use crate::{accounts, admin, audit, fleet, jobs, leases, limits, switches, vouchers};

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
