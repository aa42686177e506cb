//! What monitoring is told of the fleet.

use sqlx::{AnyConnection, Result, query_as, query_scalar};
use wavry_protocol::Timestamp;

use super::relays::silence;
use crate::Settings;
use crate::clock::DAY;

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
    .bind((now - silence(settings)).as_millis())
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
