//! Turning away a device that waits to join the ring.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use wavry_protocol::DeviceId;

use crate::auth::logins::PriorityCaller;
use crate::auth::{devices, ring};
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::origin::Origin;
use crate::workflows::eviction;

/// Turn away a device that is not in the ring, and end its login.
#[utoipa::path(delete, path = "/v1/devices/{id}", security(("user" = [])),
    params(("id" = DeviceId, Path, description = "The device")),
    responses((status = 204, description = "The device is forgotten")))]
pub(super) async fn dismiss_device(
    State(core): State<Arc<Core>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    id: Result<Path<DeviceId>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    let unknown = || {
        let detail = "no such device is waiting; `wavry device list` shows the account's";
        ApiError::new(404, "unknown_device", detail)
    };
    let device = DeviceRef { user: caller.user, id: id.map_err(|_| unknown())?.0 };
    let mut tx = caller.write(&core).await?;
    let ring = ring::find(&mut tx, caller.user).await?;
    let is_member = ring.is_some_and(|(ring, _)| ring.member(device.id).is_some());
    if is_member || !devices::is_known(&mut tx, device).await? {
        return Err(unknown());
    }
    eviction::remove_device(&mut tx, device, false, core.clock.now()).await?;
    let record = Record::new(Class::Auth, "device_dismissed").by(caller.user).from(origin);
    record.about(device.pseudonym(&core.keys)).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
