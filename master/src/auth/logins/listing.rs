//! A user's view of the account's logins.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row, query};
use utoipa::ToSchema;
use uuid::Uuid;
use wavry_protocol::{DeviceId, Timestamp};

use super::caller::Caller;
use super::extract::PriorityCaller;
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params};

/// A live login.
#[derive(Serialize, ToSchema)]
pub(crate) struct OwnLogin {
    /// What to end it by.
    id: Uuid,
    /// Its device, if it named one.
    device_id: Option<DeviceId>,
    /// That device's name.
    device_name: Option<String>,
    /// Whether it is the caller's own.
    current: bool,
    /// When it began.
    created_at: Timestamp,
    /// When it ends, unless it is refreshed.
    expires_at: Timestamp,
}

/// List the account's logins.
#[utoipa::path(get, path = "/v1/me/logins", security(("user" = [])), params(Paging),
    responses((status = 200, description = "A page of logins", body = Page<OwnLogin>)))]
pub(super) async fn list_logins(
    State(core): State<Arc<Core>>,
    PriorityCaller(caller): PriorityCaller,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<OwnLogin>>, ApiError> {
    let mut db = core.db.read().await?;
    let logins = list(&mut db, caller, paging.cursor(), paging.rows(), core.clock.now()).await?;
    Ok(Json(paging.page(logins, |login| login.id.to_string())))
}

pub(crate) async fn list(
    db: &mut AnyConnection,
    caller: Caller,
    after: &str,
    limit: i64,
    now: Timestamp,
) -> sqlx::Result<Vec<OwnLogin>> {
    let rows = query(
        "SELECT logins.id, device_id, name, created_at, expires_at FROM logins
         LEFT JOIN devices ON devices.user_id = logins.user_id AND devices.id = device_id
         WHERE logins.user_id = $1 AND expires_at > $2 AND logins.id > $3
         ORDER BY logins.id LIMIT $4",
    )
    .bind(caller.user.to_string())
    .bind(now.as_millis())
    .bind(after)
    .bind(limit)
    .fetch_all(db)
    .await?;
    let read = |row: &AnyRow| {
        let id = row.parse("id")?;
        Ok(OwnLogin {
            id,
            device_id: row.parse_optional("device_id")?,
            device_name: row.try_get("name")?,
            current: id == caller.id,
            created_at: row.time("created_at")?,
            expires_at: row.time("expires_at")?,
        })
    };
    rows.iter().map(read).collect()
}
