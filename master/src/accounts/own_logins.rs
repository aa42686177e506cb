//! A user's view of the account's logins.

use std::sync::Arc;
use std::time::Duration;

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

use super::caller::{Recovering, is_login_of};
use super::{Caller, LoginId, logins};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::db::{Columns, Tx};
use crate::devices::{self, DeviceRef};
use crate::http::{Origin, Page, Paging, Params, Refusal};
use crate::{leases, tallies};

/// How often at most other devices may end one member's login.
const RESPITE: Duration = Duration::from_secs(10 * 60);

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
/// the password to log in again. A device's earlier login stands for its present one.
#[utoipa::path(delete, path = "/v1/me/logins/{id}", security(("user" = [])),
    params(("id" = Uuid, Path, description = "The login")),
    responses((status = 204, description = "The login is over")))]
pub(super) async fn end_login(
    State(app): State<Arc<App>>,
    origin: Origin,
    Recovering(caller): Recovering,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, Refusal> {
    let unknown = || Refusal::new(404, "unknown_login", "this account has no such login");
    let Path(id) = id.map_err(|_| unknown())?;
    let (mut tx, user, now) = (caller.write(&app).await?, caller.user, app.clock.now());
    let ended = match other_device(&mut tx, caller, id, now).await? {
        Some(device) => shut_out(&app, &mut tx, device).await?,
        None => logins::evict(&mut tx, user, |login| login == id, now).await? > 0,
    };
    if !ended {
        return Err(unknown());
    }
    let record = Record::new(Class::Auth, "login_ended").by(user).about(id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The device whose login `id` is or was, unless that is the caller's.
async fn other_device(
    db: &mut AnyConnection,
    caller: Caller,
    id: LoginId,
    now: Timestamp,
) -> sqlx::Result<Option<DeviceRef>> {
    let rows = query(
        "SELECT devices.id, logins.id AS login FROM devices LEFT JOIN logins
         ON logins.user_id = devices.user_id AND device_id = devices.id AND expires_at > $2
         WHERE devices.user_id = $1",
    );
    let rows = rows.bind(caller.user.to_string()).bind(now.as_millis()).fetch_all(db).await?;
    for row in rows {
        let device = DeviceRef { user: caller.user, id: row.parse("id")? };
        if row.parse_optional("login")? == Some(id) || is_login_of(id, device) {
            return Ok(Some(device).filter(|device| caller.device != Some(device.id)));
        }
    }
    Ok(None)
}

/// Ends the device's login and its right to another, and says whether it had either.
async fn shut_out(app: &App, tx: &mut Tx, device: DeviceRef) -> Result<bool, Refusal> {
    let about = |sql| query(sql).bind(device.user.to_string()).bind(device.id.to_string());
    let login = about("SELECT id FROM logins WHERE user_id = $1 AND device_id = $2");
    let login = login.fetch_optional(&mut **tx).await?.map(|row| row.parse("id")).transpose()?;
    let right =
        about("UPDATE devices SET key_login = 0 WHERE user_id = $1 AND id = $2 AND key_login = 1");
    if right.execute(&mut **tx).await?.rows_affected() == 0 && login.is_none() {
        return Ok(false);
    }
    // Only the password brings it back. A thief must not then end its login before it can act.
    let subject = format!("logins ended of {} {}", device.user, device.id);
    if devices::is_member(tx, device).await?
        && let Some(wait) = tallies::take(app, tx, &subject, 1, RESPITE).await?
    {
        let detail = "that device has given the password since its login was last ended; remove \
                      it with `wavry device remove`, or change the password";
        return Err(Refusal::new(429, "rate_limited", detail).retry_after(wait));
    }
    leases::revoke_device(tx, device, app.clock.now()).await?;
    logins::evict(tx, device.user, |id| Some(id) == login, app.clock.now()).await?;
    Ok(true)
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
