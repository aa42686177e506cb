//! Short-lived stand-ins for a token. Once an admin has a second factor, only these are accepted.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use sqlx::query;
use utoipa::ToSchema;
use wavry_protocol::{Secret, Timestamp};

use super::caller::{Admin, SelfService};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::keys::digest;

const MAX_PER_TOKEN: i64 = 16;

/// A new session.
#[derive(Serialize, ToSchema)]
pub(super) struct AdminSession {
    /// The bearer token for admins' routes.
    session_token: Secret,
    /// When it ends.
    expires_at: Timestamp,
}

pub(super) async fn open(core: &Core, tx: &mut Tx, admin: &Admin) -> sqlx::Result<AdminSession> {
    let life = Duration::from_secs(core.policy().settings.admins.admin_session_life_secs);
    let expires_at = admin.token_expires_at.min(core.clock.now() + life);
    let session_token = Secret::random();
    query(
        "DELETE FROM admin_sessions WHERE token_id = $1 AND digest NOT IN
         (SELECT digest FROM admin_sessions WHERE token_id = $1 ORDER BY expires_at DESC LIMIT $2)",
    )
    .bind(admin.token_id.to_string())
    .bind(MAX_PER_TOKEN - 1)
    .execute(&mut **tx)
    .await?;
    query("INSERT INTO admin_sessions (digest, token_id, expires_at) VALUES ($1, $2, $3)")
        .bind(digest(session_token.expose()))
        .bind(admin.token_id.to_string())
        .bind(expires_at.as_millis())
        .execute(&mut **tx)
        .await?;
    admin
        .record("admin_login")
        .detail(format!("token={}", admin.token_id))
        .write(&core.audit, tx)
        .await?;
    Ok(AdminSession { session_token, expires_at })
}

/// End the session by which this request comes.
#[utoipa::path(delete, path = "/v1/admin/me/session", security(("admin" = [])),
    responses((status = 204, description = "The session has ended")))]
pub(super) async fn close_admin_session(
    State(core): State<Arc<Core>>,
    SelfService(admin): SelfService,
) -> Result<StatusCode, ApiError> {
    if !admin.in_session {
        return Err(ApiError::new(409, "no_session", "this is a token, and not a session"));
    }
    let mut tx = admin.write(&core).await?;
    let session = query("DELETE FROM admin_sessions WHERE digest = $1").bind(admin.digest.as_str());
    session.execute(&mut *tx).await?;
    admin.record("admin_logout").write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
