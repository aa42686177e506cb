//! Limits of so many an hour or a day. They are counted under the write lock, so they are exact,
//! and hold across replicas and restarts.

use std::time::Duration;

use sqlx::{Result, query, query_scalar};
use uuid::Uuid;
use wavry_protocol::Timestamp;

use crate::base::clock::{Clock, HOUR};
use crate::base::db::Tx;
use crate::platform::keys::Keys;

/// Counts one for `subject`, unless it has had `most` within `window`. Then it says how long to wait.
pub(crate) async fn take_in_window(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    subject: &str,
    most: u32,
    window: Duration,
) -> Result<Option<Duration>> {
    let (subject, now) =
        (keys.pseudonym("tally", &format!("{} {subject}", window.as_secs())), clock.now());
    let in_the_way: Option<i64> = query_scalar(
        "SELECT expires_at FROM tallies WHERE subject = $1 AND expires_at > $2
         ORDER BY expires_at DESC LIMIT 1 OFFSET $3",
    )
    .bind(subject.as_str())
    .bind(now.as_millis())
    .bind(i64::from(most.saturating_sub(1)))
    .fetch_optional(&mut **tx)
    .await?;
    if let Some(until) = in_the_way {
        return Ok(Some(Timestamp::from_millis(until).since(now)));
    }
    query("INSERT INTO tallies (id, subject, expires_at) VALUES ($1, $2, $3)")
        .bind(Uuid::new_v4().to_string())
        .bind(subject)
        .bind((now + window).as_millis())
        .execute(&mut **tx)
        .await?;
    Ok(None)
}

/// Whether `subject` is new this hour, for what is worth one audit record and not a flood.
pub(crate) async fn is_first_this_hour(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    subject: &str,
) -> Result<bool> {
    Ok(take_in_window(clock, keys, tx, subject, 1, HOUR).await?.is_none())
}

pub(crate) async fn sweep_windows(tx: &mut Tx, now: Timestamp) -> Result<()> {
    let expired = query("DELETE FROM tallies WHERE expires_at <= $1").bind(now.as_millis());
    expired.execute(&mut **tx).await.map(drop)
}
