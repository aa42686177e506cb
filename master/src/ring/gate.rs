//! What a device outside its account's ring may do.

use axum::http::Method;
use sqlx::{AnyConnection, query};

use crate::app::App;
use crate::devices::DeviceRef;
use crate::http::Refusal;

/// The ways in and out. Any other change, and the socket, are for members.
const OPEN: [&str; 4] =
    ["/v1/auth/logout", "/v1/auth/step-up", "/v1/recovery/", "/v1/ring/applications"];

pub(crate) async fn admit(
    app: &App,
    device: DeviceRef,
    method: &Method,
    path: &str,
) -> Result<(), Refusal> {
    let only_reads = method == Method::GET && path != "/v1/ws";
    if only_reads || OPEN.iter().any(|open| path.starts_with(open)) {
        return Ok(());
    }
    check_member(&mut *app.db.read().await?, device).await
}

/// An account with no ring has nobody who could approve, so all its devices pass.
async fn check_member(db: &mut AnyConnection, device: DeviceRef) -> Result<(), Refusal> {
    let outside = query(
        "SELECT user_id FROM rings WHERE user_id = $1
         AND NOT EXISTS (SELECT id FROM devices WHERE user_id = $1 AND id = $2 AND approved = 1)",
    );
    let outside = outside.bind(device.user.to_string()).bind(device.id.to_string());
    if outside.fetch_optional(db).await?.is_none() {
        return Ok(());
    }
    let detail = "this device is not approved yet; `wavry device list` here shows the command to \
                  run on one that is";
    Err(Refusal::new(403, "device_not_approved", detail))
}
