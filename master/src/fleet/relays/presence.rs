//! Which relays are there, for selection, health checks and monitoring.

use futures_util::TryStreamExt;
use sqlx::{AnyConnection, Result, query, query_as, query_scalar};
use wavry_protocol::Timestamp;

use super::store::{Relay, heartbeat_timeout};
use crate::base::clock::{Clock, DAY};
use crate::base::db::Columns;
use crate::base::settings::Settings;
use crate::fleet::reputation::RelayState;

/// How many trusted relays are online, and how many offline. Other relays are left out, or a
/// stranger could raise an alert by registering some and switching them off. A volunteer that has
/// been silent for a day has left, but an enrolled relay is missed until it is banned.
pub(crate) async fn count_trusted(
    db: &mut AnyConnection,
    settings: &Settings,
    now: Timestamp,
) -> Result<(i64, i64)> {
    query_as(
        "SELECT COUNT(CASE WHEN heard_at > $1 THEN 1 END), COUNT(CASE WHEN heard_at <= $1 THEN 1 END)
         FROM relays
         WHERE (enrolled = 1 AND state <> 'quarantined' OR state = 'active' AND heard_at > $2)
         AND id NOT IN (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $3)",
    )
    .bind((now - heartbeat_timeout(settings)).as_millis())
    .bind((now - DAY).as_millis())
    .bind(now.as_millis())
    .fetch_one(db)
    .await
}

/// The regions that enrolled relays name.
pub(crate) async fn trusted_regions(db: &mut AnyConnection) -> Result<Vec<String>> {
    query_scalar("SELECT DISTINCT region FROM relays WHERE enrolled = 1 AND region IS NOT NULL")
        .fetch_all(db)
        .await
}

/// The relays that are worth probing and testing.
pub(crate) async fn checkable(
    clock: &Clock,
    settings: &Settings,
    db: &mut AnyConnection,
) -> sqlx::Result<Vec<Relay>> {
    let rows = query(
        "SELECT relays.*, fallbacks, (
             SELECT COUNT(*) FROM sessions WHERE sessions.relay_id = relays.id
             AND sessions.created_at >= relays.heard_at AND sessions.state = 'open'
         ) AS unreported
         FROM relays LEFT JOIN relay_fallbacks ON relay_id = id
         WHERE draining = 0 AND state <> 'quarantined' AND heard_at > $1 AND id NOT IN
         (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $2)",
    )
    .bind((clock.now() - heartbeat_timeout(settings)).as_millis())
    .bind(clock.now().as_millis())
    .fetch(db);
    let read = async |row| {
        // A large fleet must not hold up the requests that share this thread.
        tokio::task::consume_budget().await;
        let mut relay = Relay::read(&row)?;
        relay.unreported = row.count("unreported")?;
        Ok(relay)
    };
    rows.and_then(read).try_collect().await
}

pub(crate) async fn count_in(
    db: &mut AnyConnection,
    state: RelayState,
    now: Timestamp,
) -> Result<i64> {
    query_scalar(
        "SELECT COUNT(*) FROM relays WHERE $1 = CASE WHEN id IN
         (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $2)
         THEN 'banned' ELSE state END",
    )
    .bind(state.name())
    .bind(now.as_millis())
    .fetch_one(db)
    .await
}
