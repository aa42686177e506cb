//! The admins' routes for keys.

use std::sync::Arc;

use axum::Json;
use axum::body::HttpBody;
use axum::extract::{FromRequest, Request, State};
use serde::Deserialize;
use tracing::warn;
use utoipa::ToSchema;
use wavry_protocol::Kid;

use super::change::{Change, Rotated};
use super::status::Status;
use crate::auth::admins::Admin;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::keys::KeyError;

/// See how the keys stand.
#[utoipa::path(get, path = "/v1/admin/keys", security(("admin" = [])),
    responses((status = 200, description = "The keys", body = Status)))]
pub(super) async fn show_keys(
    State(core): State<Arc<Core>>,
    _: Admin,
) -> Result<Json<Status>, ApiError> {
    Ok(Json(Status::read(&core).await?))
}

/// The body of `POST /v1/admin/keys/rotate`, which may be left out.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Rotation {
    /// Both, unless one is named.
    key: Option<Rotated>,
}

/// Rotate keys now, with their overlaps, so that no stream or login is disturbed.
#[utoipa::path(post, path = "/v1/admin/keys/rotate", security(("admin" = [])),
    request_body = Option<Rotation>,
    responses((status = 200, description = "The keys", body = Status)))]
pub(super) async fn rotate_keys(
    State(core): State<Arc<Core>>,
    admin: Admin,
    request: Request,
) -> Result<Json<Status>, ApiError> {
    let Rotation { key } = match request.body().is_end_stream() {
        true => Rotation::default(),
        false => Body::from_request(request, &core).await?.0,
    };
    let mut change = Change::within(&core, admin.write(&core).await?).await?;
    let rotated = change.rotate(key)?;
    change.commit(admin.record("keys_rotated").detail(rotated)).await?;
    Ok(Json(Status::read(&core).await?))
}

/// The body of `POST /v1/admin/keys/revoke`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct KeyRevocation {
    /// The signing key that has leaked.
    kid: Kid,
}

/// Revoke a signing key. Relays refuse its leases at once, and the standby takes over.
#[utoipa::path(post, path = "/v1/admin/keys/revoke", security(("admin" = [])),
    request_body = KeyRevocation,
    responses((status = 200, description = "The keys", body = Status)))]
pub(super) async fn revoke_key(
    State(core): State<Arc<Core>>,
    admin: Admin,
    Body(KeyRevocation { kid }): Body<KeyRevocation>,
) -> Result<Json<Status>, ApiError> {
    let mut change = Change::within(&core, admin.write(&core).await?).await?;
    change.revoke(&kid)?;
    change.commit(admin.record("signing_key_revoked").about(&kid)).await?;
    warn!(%kid, "an admin has revoked a signing key");
    Ok(Json(Status::read(&core).await?))
}

/// Replace the encryption key with no overlap. Every login ends, and relays register again.
#[utoipa::path(post, path = "/v1/admin/keys/reset-encryption", security(("admin" = [])),
    responses((status = 200, description = "The keys", body = Status)))]
pub(super) async fn reset_encryption(
    State(core): State<Arc<Core>>,
    admin: Admin,
) -> Result<Json<Status>, ApiError> {
    let mut change = Change::within(&core, admin.write(&core).await?).await?;
    change.reset_encryption().await?;
    change.commit(admin.record("encryption_key_reset")).await?;
    warn!("an admin has replaced the encryption key and ended every login");
    Ok(Json(Status::read(&core).await?))
}

impl From<KeyError> for ApiError {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::RootNeeded => Self::new(409, "root_key_needed", error.to_string()),
            KeyError::TooMany => Self::new(409, "too_many_keys", error.to_string()),
            KeyError::Unknown => Self::new(404, "unknown_key", error.to_string()),
            KeyError::Document(_) => Self::internal(error),
        }
    }
}
