//! Recoveries in the database. Each step is one statement, so of two racers only one takes it.

use std::time::Duration;

use serde::Serialize;
use sqlx::{AnyConnection, Result, Row, query, query_as, query_scalar};
use utoipa::ToSchema;
use uuid::Uuid;
use wavry_protocol::api::RecoveryTicket;
use wavry_protocol::{DeviceId, Timestamp, UserId};

use super::token::TokenDigest;
use crate::base::clock::DAY;
use crate::base::db::{Columns, Tx};
use crate::base::ids::DeviceRef;

pub(super) const LIFE: Duration = Duration::from_secs(15 * 60);
const TIME_TO_FINALISE: Duration = Duration::from_secs(5 * 60);
const PER_DAY: i64 = 3;
/// With those that were cancelled, as they are when the mail server is down.
const ATTEMPTS_PER_DAY: i64 = 20;
const KEEP_DAYS: u32 = 30;

/// Makes a ticket, unless the account has had all that it may in a day.
pub(super) async fn make(
    tx: &mut Tx,
    device: DeviceRef,
    token: &TokenDigest,
    now: Timestamp,
) -> Result<Option<Uuid>> {
    let (attempts, counted): (i64, i64) = query_as(
        "SELECT COUNT(*), COUNT(NULLIF(state, 'cancelled')) FROM recovery_tickets
         WHERE user_id = $1 AND created_at > $2",
    )
    .bind(device.user.to_string())
    .bind((now - DAY).as_millis())
    .fetch_one(&mut **tx)
    .await?;
    if counted >= PER_DAY || attempts >= ATTEMPTS_PER_DAY {
        return Ok(None);
    }
    let id = Uuid::new_v4();
    query(
        "INSERT INTO recovery_tickets (id, user_id, device_id, token_digest, state, created_at, expires_at)
         VALUES ($1, $2, $3, $4, 'pending', $5, $6)",
    )
    .bind(id.to_string())
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .bind(token.as_str())
    .bind(now.as_millis())
    .bind((now + LIFE).as_millis())
    .execute(&mut **tx)
    .await?;
    Ok(Some(id))
}

pub(super) async fn cancel(tx: &mut Tx, id: Uuid) -> Result<()> {
    let cancel = query(
        "UPDATE recovery_tickets SET state = 'cancelled' WHERE id = $1 AND state = 'pending'",
    );
    cancel.bind(id.to_string()).execute(&mut **tx).await.map(drop)
}

/// The ticket that `device` could approve with `token`.
pub(super) async fn pending(
    db: &mut AnyConnection,
    device: DeviceRef,
    token: &TokenDigest,
    now: Timestamp,
) -> Result<Option<String>> {
    query_scalar(
        "SELECT id FROM recovery_tickets WHERE token_digest = $1 AND user_id = $2 AND device_id = $3
         AND state = 'pending' AND expires_at > $4",
    )
    .bind(token.as_str())
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .bind(now.as_millis())
    .fetch_optional(db)
    .await
}

/// `None` if it is no longer pending.
pub(super) async fn approve(
    tx: &mut Tx,
    ticket_id: String,
    now: Timestamp,
) -> Result<Option<RecoveryTicket>> {
    let expires_at = now + TIME_TO_FINALISE;
    let approved = query("UPDATE recovery_tickets SET state = 'approved', expires_at = $1 WHERE id = $2 AND state = 'pending'")
        .bind(expires_at.as_millis())
        .bind(ticket_id.as_str())
        .execute(&mut **tx)
        .await?;
    Ok((approved.rows_affected() == 1).then_some(RecoveryTicket { ticket_id, expires_at }))
}

/// Uses up an approved ticket of `device`'s, if `id` is one, and cancels the account's others.
pub(super) async fn finalise(
    tx: &mut Tx,
    device: DeviceRef,
    id: &str,
    now: Timestamp,
) -> Result<bool> {
    let finalised = query(
        "UPDATE recovery_tickets SET state = 'finalised'
         WHERE id = $1 AND user_id = $2 AND device_id = $3 AND state = 'approved' AND expires_at > $4",
    )
    .bind(id)
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .bind(now.as_millis())
    .execute(&mut **tx)
    .await?;
    if finalised.rows_affected() == 0 {
        return Ok(false);
    }
    query("UPDATE recovery_tickets SET state = 'cancelled' WHERE user_id = $1 AND state IN ('pending', 'approved')")
        .bind(device.user.to_string())
        .execute(&mut **tx)
        .await?;
    Ok(true)
}

/// A recovery that was asked for in the last 30 days.
#[derive(Serialize, ToSchema)]
pub(crate) struct PastRecovery {
    /// The device that it was for.
    device_id: DeviceId,
    /// `pending`, `approved`, `finalised`, `expired` or `cancelled`.
    state: String,
    /// When it was asked for.
    created_at: Timestamp,
}

pub(crate) async fn list(db: &mut AnyConnection, user: UserId) -> Result<Vec<PastRecovery>> {
    let rows = query("SELECT * FROM recovery_tickets WHERE user_id = $1 ORDER BY created_at DESC");
    let rows = rows.bind(user.to_string()).fetch_all(db).await?;
    rows.iter()
        .map(|row| {
            Ok(PastRecovery {
                device_id: row.parse("device_id")?,
                state: row.try_get("state")?,
                created_at: row.time("created_at")?,
            })
        })
        .collect()
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    for (statement, time) in [
        (
            "UPDATE recovery_tickets SET state = 'expired' WHERE state IN ('pending', 'approved') AND expires_at <= $1",
            now,
        ),
        ("DELETE FROM recovery_tickets WHERE created_at <= $1", now - KEEP_DAYS * DAY),
    ] {
        query(statement).bind(time.as_millis()).execute(&mut **tx).await?;
    }
    Ok(())
}
