//! Knowing which replicas are alive, since a host is online only if its socket's replica is.

use std::sync::Arc;
use std::time::Duration;

use sqlx::{AnyConnection, Result, query, query_scalar};
use tokio::time::timeout;
use wavry_protocol::Timestamp;
use wavry_service::wall_clock;

use crate::base::clock::DAY;
use crate::base::db::{Listener, Tx};
use crate::platform::core::Core;

const BEAT: Duration = Duration::from_secs(5);
const MISSED_BEATS: u32 = 4;
/// How long a replica that is stopping tries to say so.
const FAREWELL: Duration = Duration::from_secs(1);
/// A master that is alone needs no beat, and is alive until another starts.
const FOREVER: i64 = i64::MAX;

/// A replica heard from after this is alive. Beats follow real time, so this does too.
pub(crate) fn alive_since() -> Timestamp {
    wall_clock() - MISSED_BEATS * BEAT
}

pub(crate) async fn join(core: &Core) -> Result<()> {
    let mut tx = core.db.write().await?;
    let gone_before = if core.db.is_shared() { (wall_clock() - DAY).as_millis() } else { FOREVER };
    // A backup of SQLite brings its master's row along.
    let gone = query("DELETE FROM replicas WHERE heard_at <= $1 OR heard_at = $2");
    gone.bind(gone_before).bind(FOREVER).execute(&mut *tx).await?;
    release_orphans(&mut tx).await?;
    beat(core, tx).await
}

/// Beats and hears the other replicas until the master stops.
pub(crate) async fn run(core: Arc<Core>, listener: Option<Listener>) {
    let Some(listener) = listener else {
        return;
    };
    let beats = async {
        loop {
            tokio::time::sleep(BEAT).await;
            // A database that is away is logged by everything else.
            if let Ok(tx) = core.db.write().await {
                let _ = beat(&core, tx).await;
            }
        }
    };
    core.stop.run_until_cancelled(async { tokio::join!(listener.run(), beats) }).await;
    // Otherwise a master that restarts takes its former self for another replica.
    let _ = timeout(FAREWELL, leave(&core)).await;
}

pub(crate) async fn are_others_alive(core: &Core, db: &mut AnyConnection) -> Result<bool> {
    let others = query_scalar("SELECT COUNT(*) FROM replicas WHERE id <> $1 AND heard_at > $2");
    let others = others.bind(core.db.replica().to_string()).bind(alive_since().as_millis());
    others.fetch_one(db).await.map(|others: i64| others > 0)
}

async fn leave(core: &Core) -> Result<()> {
    let mut db = core.db.write_one().await?;
    let dead = query("UPDATE replicas SET heard_at = 0 WHERE id = $1");
    dead.bind(core.db.replica().to_string()).execute(&mut **db).await.map(drop)
}

async fn beat(core: &Core, mut tx: Tx) -> Result<()> {
    query("INSERT INTO replicas (id, heard_at) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET heard_at = $2")
        .bind(core.db.replica().to_string())
        .bind(if core.db.is_shared() { wall_clock().as_millis() } else { FOREVER })
        .execute(&mut *tx)
        .await?;
    tx.commit().await
}

/// Marks as dead those whose last beat is more than `lead` ahead. A live one beats again.
pub(crate) async fn forget_beats_after(tx: &mut Tx, lead: Duration) -> Result<()> {
    let ahead = query("UPDATE replicas SET heard_at = 0 WHERE heard_at > $1 AND heard_at < $2");
    ahead.bind((wall_clock() + lead).as_millis()).bind(FOREVER).execute(&mut **tx).await.map(drop)
}

async fn release_orphans(tx: &mut Tx) -> Result<()> {
    let orphans = query(
        "UPDATE hosts SET socket_id = NULL WHERE socket_id IS NOT NULL AND replica NOT IN (SELECT id FROM replicas)",
    );
    orphans.execute(&mut **tx).await.map(drop)
}
