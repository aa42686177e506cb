//! Devices that have logged in and are not in the ring.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::{Row, query};
use wavry_protocol::api::{Application, DeviceKeys, DeviceList, ListedDevice};
use wavry_protocol::ring::MAX_MEMBERS;

use crate::auth::logins::PriorityCaller;
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::Body;

/// Ask to join the account's ring. The member that approves checks the signature.
#[utoipa::path(post, path = "/v1/ring/applications", security(("user" = [])),
    request_body = Application,
    responses((status = 204, description = "The device waits for approval")))]
pub(super) async fn apply(
    State(core): State<Arc<Core>>,
    PriorityCaller(caller): PriorityCaller,
    Body(Application { consent }): Body<Application>,
) -> Result<StatusCode, ApiError> {
    let (device, mut tx) = (caller.device()?, core.db.write().await?);
    query("UPDATE devices SET consent = $3 WHERE user_id = $1 AND id = $2 AND approved = 0")
        .bind(device.user.to_string())
        .bind(device.id.to_string())
        .bind(consent.to_string())
        .execute(&mut *tx)
        .await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List the account's devices, in the ring or not.
#[utoipa::path(get, path = "/v1/devices", security(("user" = [])),
    responses((status = 200, description = "The devices", body = DeviceList)))]
pub(super) async fn list_devices(
    State(core): State<Arc<Core>>,
    PriorityCaller(caller): PriorityCaller,
) -> Result<Json<DeviceList>, ApiError> {
    let rows = query(
        "SELECT * FROM devices WHERE user_id = $1 ORDER BY approved DESC, seen_at DESC LIMIT $2",
    )
    .bind(caller.user.to_string())
    .bind(2 * MAX_MEMBERS as i64)
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let devices = rows.iter().map(|row| {
        Ok(ListedDevice {
            keys: DeviceKeys {
                signing_key: row.parse("signing_key")?,
                noise_key: row.parse("noise_key")?,
            },
            name: row.try_get("name")?,
            last_login_at: row.time("seen_at")?,
            consent: row.parse_optional("consent")?,
        })
    });
    Ok(Json(DeviceList { devices: devices.collect::<sqlx::Result<_>>()? }))
}
