//! Ending a session: by one of its peers, or by an admin.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use wavry_protocol::Jti;
use wavry_protocol::api::{EndReason, RevokedSession, Signal};

use super::sessions::{Session, SessionState};
use super::{LeaseId, unknown_lease};
use crate::accounts::Caller;
use crate::admin::Admin;
use crate::app::App;
use crate::bus::{Event, Topic};
use crate::db::Tx;
use crate::fleet;
use crate::http::Refusal;

/// End a session, as either of its peers. Its last lease runs out at the relay.
#[utoipa::path(delete, path = "/v1/leases/{jti}", security(("user" = [])),
    params(("jti" = Jti, Path, description = "Any lease of the session")),
    responses((status = 204, description = "The session is over")))]
pub(super) async fn close_session(
    State(app): State<Arc<App>>,
    caller: Caller,
    LeaseId(jti): LeaseId,
) -> Result<StatusCode, Refusal> {
    let device = caller.device()?;
    let mut tx = app.db.write().await?;
    let (session, _) = Session::find(&mut tx, jti)
        .await?
        .filter(|(session, _)| session.role_of(device).is_some())
        .ok_or_else(unknown_lease)?;
    if session.state == SessionState::Open {
        end(&mut tx, &session, EndReason::Closed).await?;
        session.record(&app, "session_closed", device).write(&app, &mut tx).await?;
        tx.commit().await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Revoke a session with all its leases, and stop it at its relay.
#[utoipa::path(post, path = "/v1/admin/leases/{jti}/revoke", security(("admin" = [])),
    params(("jti" = Jti, Path, description = "Any lease of the session")),
    responses((status = 204, description = "The session is revoked")))]
pub(super) async fn revoke_session(
    State(app): State<Arc<App>>,
    admin: Admin,
    LeaseId(jti): LeaseId,
) -> Result<StatusCode, Refusal> {
    let mut tx = app.db.write().await?;
    let (session, _) = Session::find(&mut tx, jti).await?.ok_or_else(unknown_lease)?;
    // A closed session too, since its relay still honours the last lease.
    if session.state != SessionState::Revoked {
        let (session_id, exp) = (session.lease.session_id, session.lease.exp);
        fleet::revoke(&mut tx, session.lease.relay_id, RevokedSession { session_id, exp }).await?;
        end(&mut tx, &session, EndReason::Revoked).await?;
        let record = admin.record("lease_revoked").about(session_id).detail(format!("jti={jti}"));
        record.write(&app, &mut tx).await?;
        tx.commit().await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn end(tx: &mut Tx, session: &Session, reason: EndReason) -> sqlx::Result<()> {
    let state = match reason {
        EndReason::Closed => SessionState::Closed,
        EndReason::Revoked => SessionState::Revoked,
    };
    session.set_state(tx, state).await?;
    let [client, host] = session.devices;
    for device in [client].into_iter().chain((host != client).then_some(host)) {
        let ended = Signal::Ended { session_id: session.lease.session_id, reason };
        tx.publish(Topic::Device(device), Event::Signal(ended));
    }
    Ok(())
}
