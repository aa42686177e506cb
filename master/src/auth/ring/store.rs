//! Rings in the database.

use std::ops::Range;

use sqlx::{AnyConnection, Result, Row, query};
use wavry_protocol::api::RingEntry;
use wavry_protocol::ring::Ring;
use wavry_protocol::{Timestamp, UserId};

use crate::base::db::{Columns, Tx, to_json};

/// The ring, and when it last changed.
pub(crate) async fn find(
    db: &mut AnyConnection,
    user: UserId,
) -> Result<Option<(Ring, Timestamp)>> {
    let row =
        query("SELECT state, changed_at FROM rings WHERE user_id = $1").bind(user.to_string());
    let row = row.fetch_optional(db).await?;
    row.map(|row| Ok((row.json("state")?, row.time("changed_at")?))).transpose()
}

/// The ring, and the sealed vault that it names.
pub(crate) async fn with_vault(
    db: &mut AnyConnection,
    user: UserId,
) -> Result<Option<(Ring, String)>> {
    let row = query("SELECT state, vault FROM rings WHERE user_id = $1").bind(user.to_string());
    let row = row.fetch_optional(db).await?;
    row.map(|row| Ok((row.json("state")?, row.try_get("vault")?))).transpose()
}

pub(crate) async fn entries(
    db: &mut AnyConnection,
    user: UserId,
    places: Range<u64>,
) -> Result<Vec<RingEntry>> {
    let rows = query(
        "SELECT entry FROM ring_entries WHERE user_id = $1 AND place >= $2 AND place < $3
         ORDER BY place",
    )
    .bind(user.to_string())
    .bind(places.start.cast_signed())
    .bind(places.end.cast_signed())
    .fetch_all(db)
    .await?;
    rows.iter().map(|row| row.json("entry")).collect()
}

/// Stores `ring`, whose last entry is `entry`.
pub(crate) async fn save(
    tx: &mut Tx,
    ring: &Ring,
    entry: &RingEntry,
    vault: &str,
    now: Timestamp,
) -> Result<()> {
    query(
        "INSERT INTO rings (user_id, state, vault, changed_at) VALUES ($1, $2, $3, $4)
         ON CONFLICT (user_id) DO UPDATE SET state = $2, vault = $3, changed_at = $4",
    )
    .bind(ring.user_id().to_string())
    .bind(to_json(ring)?)
    .bind(vault)
    .bind(now.as_millis())
    .execute(&mut **tx)
    .await?;
    query("INSERT INTO ring_entries (user_id, place, entry) VALUES ($1, $2, $3)")
        .bind(ring.user_id().to_string())
        .bind(ring.length().cast_signed() - 1)
        .bind(to_json(entry)?)
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// Leaves the account with no ring, so that the next device to log in starts one.
pub(crate) async fn forget(tx: &mut Tx, user: UserId) -> Result<()> {
    for statement in [
        "DELETE FROM rings WHERE user_id = $1",
        "UPDATE devices SET approved = 0, consent = NULL WHERE user_id = $1",
    ] {
        query(statement).bind(user.to_string()).execute(&mut **tx).await?;
    }
    Ok(())
}
