//! Devices that have logged in and are not in the ring.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use sqlx::{Row, query};
use wavry_protocol::DeviceId;
use wavry_protocol::api::{Application, DeviceKeys, DeviceList, ListedDevice};
use wavry_protocol::ring::MAX_MEMBERS;

use super::store;
use crate::accounts::Recovering;
use crate::app::App;
use crate::audit::{Class, Record};
use crate::db::Columns;
use crate::devices::{self, DeviceRef};
use crate::http::{Body, Origin, Refusal};

/// Ask to join the account's ring. The member that approves checks the signature.
#[utoipa::path(post, path = "/v1/ring/applications", security(("user" = [])),
    request_body = Application,
    responses((status = 204, description = "The device waits for approval")))]
pub(super) async fn apply(
    State(app): State<Arc<App>>,
    Recovering(caller): Recovering,
    Body(Application { consent }): Body<Application>,
) -> Result<StatusCode, Refusal> {
    let (device, mut tx) = (caller.device()?, app.db.write().await?);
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
    State(app): State<Arc<App>>,
    Recovering(caller): Recovering,
) -> Result<Json<DeviceList>, Refusal> {
    let rows = query(
        "SELECT * FROM devices WHERE user_id = $1 ORDER BY approved DESC, seen_at DESC LIMIT $2",
    )
    .bind(caller.user.to_string())
    .bind(2 * MAX_MEMBERS as i64)
    .fetch_all(&mut *app.db.read().await?)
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

/// Turn away a device that is not in the ring, and end its login.
#[utoipa::path(delete, path = "/v1/devices/{id}", security(("user" = [])),
    params(("id" = DeviceId, Path, description = "The device")),
    responses((status = 204, description = "The device is forgotten")))]
pub(super) async fn dismiss_device(
    State(app): State<Arc<App>>,
    origin: Origin,
    Recovering(caller): Recovering,
    id: Result<Path<DeviceId>, PathRejection>,
) -> Result<StatusCode, Refusal> {
    let unknown = || {
        let detail = "no such device is waiting; `wavry device list` shows the account's";
        Refusal::new(404, "unknown_device", detail)
    };
    let device = DeviceRef { user: caller.user, id: id.map_err(|_| unknown())?.0 };
    let mut tx = caller.write(&app).await?;
    let ring = store::find(&mut tx, caller.user).await?;
    let is_member = ring.is_some_and(|(ring, _)| ring.member(device.id).is_some());
    if is_member || !devices::is_known(&mut tx, device).await? {
        return Err(unknown());
    }
    devices::expel(&mut tx, device, false, app.clock.now()).await?;
    let record = Record::new(Class::Auth, "device_dismissed").by(caller.user).from(origin);
    record.about(device.pseudonym(&app)).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
