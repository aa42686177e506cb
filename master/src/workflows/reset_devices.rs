//! An admin's answer to a leak of a user's device keys.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use serde::Serialize;
use utoipa::ToSchema;
use wavry_protocol::UserId;

use crate::auth::admins::Admin;
use crate::auth::{accounts, devices, logins, ring};
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::switches::Target;
use crate::sessions::revocation::{self, Scope};
use crate::sessions::shares;

/// What resetting a user's devices did.
#[derive(Serialize, ToSchema)]
pub(super) struct DevicesReset {
    /// How many devices' keys are refused from now on.
    devices: u64,
    /// How many sessions were revoked.
    sessions: usize,
    /// How many shares were withdrawn.
    shares: u64,
}

/// Answer a leak of a user's keys: revoke the sessions, end the logins and the shares that the
/// user gave, and refuse those keys. The next device to log in starts a new ring.
#[utoipa::path(post, path = "/v1/admin/users/{id}/reset-devices", security(("admin" = [])),
    params(("id" = UserId, Path, description = "The user")),
    responses((status = 200, description = "What was done", body = DevicesReset)))]
pub(super) async fn reset_devices(
    State(core): State<Arc<Core>>,
    admin: Admin,
    id: Result<Path<UserId>, PathRejection>,
) -> Result<Json<DevicesReset>, ApiError> {
    let (Path(user), now) = (id.map_err(|_| accounts::unknown_user())?, core.clock.now());
    let mut tx = admin.write(&core).await?;
    if !accounts::exists(&mut tx, user).await? {
        return Err(accounts::unknown_user());
    }
    let sessions = revocation::revoke_all(&mut tx, Scope::Of(Target::User(user)), now).await?;
    logins::end_all(&mut tx, user).await?;
    ring::forget(&mut tx, user).await?;
    let devices = devices::refuse_all(&mut tx, user).await?;
    // Whoever had the keys could have shared a host with an account of their own.
    let shares = shares::withdraw_all(&mut tx, user).await?;
    let detail = format!("devices={devices} revoked={sessions} shares={shares}");
    admin.record("devices_reset").about(user).detail(detail).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(DevicesReset { devices, sessions, shares }))
}
