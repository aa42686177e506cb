//! Warnings about relays, which wait for their users to read them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use sqlx::{AnyConnection, Result, Row, query};
use wavry_protocol::api::{Notice, Notices};
use wavry_protocol::{RelayId, Timestamp, UserId};

use crate::auth::logins::PriorityReader;
use crate::base::clock::DAY;
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::platform::core::Core;

const KEEP_DAYS: u32 = 30;
const MAX_LISTED: i64 = 100;

/// Replaces the user's notice about that relay. An account that has just gone gets none.
pub(super) async fn add(
    tx: &mut Tx,
    user: UserId,
    relay: RelayId,
    message: &str,
    now: Timestamp,
) -> Result<()> {
    query(
        "INSERT INTO notices (user_id, relay_id, message, at) SELECT id, $2, $3, $4 FROM users WHERE id = $1
         ON CONFLICT (user_id, relay_id) DO UPDATE SET message = $3, at = $4",
    )
    .bind(user.to_string())
    .bind(relay.to_string())
    .bind(message)
    .bind(now.as_millis())
    .execute(&mut **tx)
    .await
    .map(drop)
}

/// The admins' latest 100 warnings to this account, from the last 30 days.
#[utoipa::path(get, path = "/v1/me/notices", security(("user" = [])),
    responses((status = 200, description = "The notices, newest first", body = Notices)))]
pub(super) async fn list_notices(
    State(core): State<Arc<Core>>,
    PriorityReader(caller): PriorityReader,
) -> Result<Json<Notices>, ApiError> {
    Ok(Json(Notices {
        notices: notices_of(&mut *core.db.read().await?, caller.user, core.clock.now()).await?,
    }))
}

pub(crate) async fn notices_of(
    db: &mut AnyConnection,
    user: UserId,
    now: Timestamp,
) -> Result<Vec<Notice>> {
    let rows =
        query("SELECT * FROM notices WHERE user_id = $1 AND at > $2 ORDER BY at DESC LIMIT $3")
            .bind(user.to_string())
            .bind((now - KEEP_DAYS * DAY).as_millis())
            .bind(MAX_LISTED)
            .fetch_all(db)
            .await?;
    rows.iter()
        .map(|row| {
            Ok(Notice {
                at: row.time("at")?,
                relay_id: row.parse("relay_id")?,
                message: row.try_get("message")?,
            })
        })
        .collect()
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    query("DELETE FROM notices WHERE at <= $1")
        .bind((now - KEEP_DAYS * DAY).as_millis())
        .execute(&mut **tx)
        .await
        .map(drop)
}
