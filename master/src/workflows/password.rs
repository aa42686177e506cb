//! Changing the password, which shuts out whoever knew the old one.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use wavry_protocol::api::ChangePassword;

use crate::auth::accounts::{self, Passwords, lockout};
use crate::auth::devices;
use crate::auth::logins::PriorityCaller;
use crate::base::error::ApiError;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;
use crate::workflows::eviction;

/// Change the password. Every other login ends, and so do the sessions of devices that have none.
#[utoipa::path(post, path = "/v1/auth/password", security(("user" = [])),
    request_body = ChangePassword,
    responses((status = 204, description = "The password is changed")))]
pub(super) async fn change_password(
    State(core): State<Arc<Core>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    Body(request): Body<ChangePassword>,
) -> Result<StatusCode, ApiError> {
    let mut tx = accounts::replace_password(&core, &passwords, origin, caller, request).await?;
    let now = core.clock.now();
    eviction::revoke_logged_out(&mut tx, caller.user, now).await?;
    let ended = eviction::evict_logins(&mut tx, caller.user, |id| id != caller.id, now).await?;
    devices::withdraw_key_logins(&mut tx, caller.user, caller.device).await?;
    lockout::forget_addresses(&mut tx, caller.user).await?;
    let record = Record::new(Class::Auth, "password_changed").by(caller.user).from(origin);
    record.detail(format!("logins_ended={ended}")).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
