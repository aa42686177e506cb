//! A user's view of the account's logins.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row, query};
use utoipa::ToSchema;
use uuid::Uuid;
use wavry_protocol::{DeviceId, Timestamp};

use super::caller::Recovering;
use super::{Caller, logins};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::db::Columns;
use crate::http::{Origin, Page, Paging, Params, Refusal};

/// A live login.
#[derive(Serialize, ToSchema)]
pub(super) struct OwnLogin {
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
    State(app): State<Arc<App>>,
    Recovering(caller): Recovering,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<OwnLogin>>, Refusal> {
    let mut db = app.db.read().await?;
    let logins = list(&mut db, caller, paging.cursor(), paging.rows(), app.clock.now()).await?;
    Ok(Json(paging.page(logins, |login| login.id.to_string())))
}

/// End one of the account's logins. Its device's sessions are revoked, and the device must give
/// the password to log in again.
#[utoipa::path(delete, path = "/v1/me/logins/{id}", security(("user" = [])),
    params(("id" = Uuid, Path, description = "The login")),
    responses((status = 204, description = "The login is over")))]
pub(super) async fn end_login(
    State(app): State<Arc<App>>,
    origin: Origin,
    Recovering(Caller { user, .. }): Recovering,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, Refusal> {
    let unknown = || Refusal::new(404, "unknown_login", "this account has no such login");
    let Path(id) = id.map_err(|_| unknown())?;
    let mut tx = app.db.write().await?;
    if logins::evict(&mut tx, user, |login| login == id, app.clock.now()).await? == 0 {
        return Err(unknown());
    }
    let record = Record::new(Class::Auth, "login_ended").by(user).about(id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn list(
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
