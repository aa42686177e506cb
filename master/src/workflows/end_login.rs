//! Ending one of an account's logins from another.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use sqlx::{AnyConnection, query};
use uuid::Uuid;
use wavry_protocol::Timestamp;

use crate::auth::devices;
use crate::auth::logins::{Caller, PriorityCaller, is_login_of};
use crate::base::clock::Clock;
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::ids::{DeviceRef, LoginId};
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;
use crate::platform::shared_limits;
use crate::sessions::revocation;
use crate::workflows::eviction;

/// How often at most other devices may end one member's login.
const COOLDOWN: Duration = Duration::from_secs(10 * 60);

/// End one of the account's logins. Its device's sessions are revoked, and the device must give
/// the password to log in again. A device's earlier login stands for its present one.
#[utoipa::path(delete, path = "/v1/me/logins/{id}", security(("user" = [])),
    params(("id" = Uuid, Path, description = "The login")),
    responses((status = 204, description = "The login is over")))]
pub(super) async fn end_login(
    State(core): State<Arc<Core>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    let unknown = || ApiError::new(404, "unknown_login", "this account has no such login");
    let Path(id) = id.map_err(|_| unknown())?;
    let (mut tx, user, now) = (caller.write(&core).await?, caller.user, core.clock.now());
    let ended = match other_device(&mut tx, caller, id, now).await? {
        Some(device) => end_device_login(&core.clock, &core.keys, &mut tx, device).await?,
        None => eviction::evict_logins(&mut tx, user, |login| login == id, now).await? > 0,
    };
    if !ended {
        return Err(unknown());
    }
    let record = Record::new(Class::Auth, "login_ended").by(user).about(id);
    record.from(origin).write(&core.audit, &mut tx).await?;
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
async fn end_device_login(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    device: DeviceRef,
) -> Result<bool, ApiError> {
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
        && let Some(wait) =
            shared_limits::take_in_window(clock, keys, tx, &subject, 1, COOLDOWN).await?
    {
        let detail = "that device has given the password since its login was last ended; remove \
                      it with `wavry device remove`, or change the password";
        return Err(ApiError::new(429, "rate_limited", detail).retry_after(wait));
    }
    revocation::revoke_device(tx, device, clock.now()).await?;
    eviction::evict_logins(tx, device.user, |id| Some(id) == login, clock.now()).await?;
    Ok(true)
}
