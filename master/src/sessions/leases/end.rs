//! Ending a session: by one of its peers, or by an admin.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use wavry_protocol::Jti;
use wavry_protocol::api::EndReason;

use super::{LeaseId, allowance, unknown_lease};
use crate::auth::admins::Admin;
use crate::auth::logins::UnmeteredCaller;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::sessions::revocation;
use crate::sessions::store::{Session, SessionState};

/// End a session, as either of its peers. Its last lease runs out at the relay.
#[utoipa::path(delete, path = "/v1/leases/{jti}", security(("user" = [])),
    params(("jti" = Jti, Path, description = "Any lease of the session")),
    responses((status = 204, description = "The session is over")))]
pub(super) async fn close_session(
    State(core): State<Arc<Core>>,
    UnmeteredCaller(caller): UnmeteredCaller,
    LeaseId(jti): LeaseId,
) -> Result<StatusCode, ApiError> {
    allowance::charge(&core, caller, jti).await?;
    let device = caller.device()?;
    let mut tx = core.db.write().await?;
    let (session, _) = Session::find(&mut tx, jti)
        .await?
        .filter(|(session, _)| session.role_of(device).is_some())
        .ok_or_else(unknown_lease)?;
    if session.state == SessionState::Open {
        revocation::end(&mut tx, &session, EndReason::Closed).await?;
        session.record(&core.keys, "session_closed", device).write(&core.audit, &mut tx).await?;
        tx.commit().await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Revoke a session with all its leases, and stop it at its relay.
#[utoipa::path(post, path = "/v1/admin/leases/{jti}/revoke", security(("admin" = [])),
    params(("jti" = Jti, Path, description = "Any lease of the session")),
    responses((status = 204, description = "The session is revoked")))]
pub(super) async fn revoke_session(
    State(core): State<Arc<Core>>,
    admin: Admin,
    LeaseId(jti): LeaseId,
) -> Result<StatusCode, ApiError> {
    let mut tx = admin.write(&core).await?;
    let (session, _) = Session::find(&mut tx, jti).await?.ok_or_else(unknown_lease)?;
    // A closed session too, since its relay still honours the last lease.
    if session.state != SessionState::Revoked {
        let session_id = session.lease.session_id;
        revocation::revoke(&mut tx, &[session], EndReason::Revoked, core.clock.now()).await?;
        let record = admin.record("lease_revoked").about(session_id).detail(format!("jti={jti}"));
        record.write(&core.audit, &mut tx).await?;
        tx.commit().await?;
    }
    Ok(StatusCode::NO_CONTENT)
}
