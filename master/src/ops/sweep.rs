//! Deleting what has run out. Nothing is valid merely because it has not been swept yet.

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;
use wavry_protocol::Timestamp;

use crate::auth::signatures::nonces;
use crate::auth::{accounts, admins, invites, logins};
use crate::base::clock::DAY;
use crate::base::clock_guard::ClockGuard;
use crate::base::db::Tx;
use crate::base::jobs;
use crate::base::reloadable::Reloadable;
use crate::fleet::reputation::Asns;
use crate::fleet::{health, relays};
use crate::ops::kill_switches;
use crate::platform::core::Core;
use crate::platform::{audit, replicas, shared_limits};
use crate::sessions::exposure::notices;
use crate::sessions::{activity, history, store};
use crate::workflows::recovery;

pub(crate) const JOB: &str = "sweep";
const INTERVAL: Duration = Duration::from_secs(5 * 60);

pub(crate) async fn run(core: Arc<Core>, asns: Reloadable<Asns>, clock_guard: Arc<ClockGuard>) {
    while core.pause(INTERVAL).await {
        core.policy().limits.prune();
        if let Err(error) = once(&core, &asns.get(), &clock_guard).await {
            warn!(%error, "cannot delete expired rows");
        }
    }
}

pub(crate) async fn once(core: &Core, asns: &Asns, clock_guard: &ClockGuard) -> sqlx::Result<()> {
    if !clock_guard.is_steady() {
        return Ok(());
    }
    let now = core.clock.now();
    shared_limits::sweep_allowances(core).await?;
    nonces::sweep(core).await?;
    let mut tx = core.db.write().await?;
    if !jobs::is_due(&mut tx, JOB, INTERVAL, now).await? {
        return Ok(());
    }
    kill_switches::sweep(&mut tx, now).await?;
    admins::sweep(&mut tx, now).await?;
    logins::sweep(&mut tx, now).await?;
    accounts::sweep(&core.clock, &mut tx).await?;
    history::sweep(&core.clock, &core.policy().settings, &mut tx).await?;
    recovery::sweep(&mut tx, now).await?;
    shared_limits::sweep_windows(&mut tx, now).await?;
    activity::sweep(&mut tx, now).await?;
    invites::sweep(&mut tx, now).await?;
    store::sweep_sessions(&mut tx, now).await?;
    notices::sweep(&mut tx, now).await?;
    relays::sweep(core, asns, &mut tx).await?;
    health::sweep(&mut tx, now).await?;
    audit::sweep(&core.clock, &core.policy().settings, &mut tx).await?;
    drop_future_times(&mut tx, now).await?;
    tx.commit().await
}

/// What a fast clock wrote would keep a dead relay or replica alive, or a quota spent, until then.
async fn drop_future_times(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    let relays = sqlx::query("UPDATE relays SET heard_at = $1 WHERE heard_at > $2");
    relays.bind(now.as_millis()).bind((now + INTERVAL).as_millis()).execute(&mut **tx).await?;
    for statement in [
        "DELETE FROM tallies WHERE expires_at > $1",
        "DELETE FROM daily_quotas WHERE expires_at > $1",
    ] {
        sqlx::query(statement).bind((now + 2 * DAY).as_millis()).execute(&mut **tx).await?;
    }
    replicas::forget_beats_after(tx, INTERVAL).await
}
