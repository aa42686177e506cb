//! What a login outside its account's ring may do.

use axum::http::Method;
use sqlx::{AnyConnection, query};
use wavry_protocol::{DeviceId, UserId};

use crate::base::error::ApiError;

/// The ways in and out. Any other change, and the socket, are for members.
const OPEN: [&str; 4] =
    ["/v1/auth/logout", "/v1/auth/step-up", "/v1/recovery/", "/v1/ring/applications"];

/// An account with no ring has nobody who could approve, so nothing is outside it.
pub(crate) async fn is_outside(
    db: &mut AnyConnection,
    user: UserId,
    device: Option<DeviceId>,
) -> sqlx::Result<bool> {
    let outside = query(
        "SELECT user_id FROM rings WHERE user_id = $1
         AND NOT EXISTS (SELECT id FROM devices WHERE user_id = $1 AND id = $2 AND approved = 1)",
    );
    let device = device.map(|id| id.to_string()).unwrap_or_default();
    Ok(outside.bind(user.to_string()).bind(device).fetch_optional(db).await?.is_some())
}

pub(crate) fn admit_outsider(method: &Method, path: &str) -> Result<(), ApiError> {
    let only_reads = method == Method::GET && path != "/v1/ws";
    if only_reads || OPEN.iter().any(|open| path.starts_with(open)) {
        return Ok(());
    }
    let detail = "this device is not approved yet; `wavry device list` here shows the command to \
                  run on one that is";
    Err(ApiError::new(403, "device_not_approved", detail))
}
