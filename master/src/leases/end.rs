//! Ending a session: by one of its peers, or by an admin.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::api::{EndReason, RevokedSession, Signal};
use wavry_protocol::lease::MAX_SKEW;
use wavry_protocol::{Jti, RelayId, Timestamp, UserId};

use super::sessions::{Session, SessionState};
use super::{LeaseId, unknown_lease};
use crate::accounts::{Unmetered, history};
use crate::admin::Admin;
use crate::app::App;

use crate::db::{Columns, Tx};
use crate::devices::DeviceRef;
use crate::fleet;
use crate::http::Refusal;
use crate::switches::Target;

/// End a session, as either of its peers. Its last lease runs out at the relay.
#[utoipa::path(delete, path = "/v1/leases/{jti}", security(("user" = [])),
    params(("jti" = Jti, Path, description = "Any lease of the session")),
    responses((status = 204, description = "The session is over")))]
pub(super) async fn close_session(
    State(app): State<Arc<App>>,
    Unmetered(caller): Unmetered,
    LeaseId(jti): LeaseId,
) -> Result<StatusCode, Refusal> {
    super::charge(&app, caller, jti).await?;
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
    let mut tx = admin.write(&app).await?;
    let (session, _) = Session::find(&mut tx, jti).await?.ok_or_else(unknown_lease)?;
    // A closed session too, since its relay still honours the last lease.
    if session.state != SessionState::Revoked {
        let session_id = session.lease.session_id;
        revoke(&mut tx, &[session], EndReason::Revoked, app.clock.now()).await?;
        let record = admin.record("lease_revoked").about(session_id).detail(format!("jti={jti}"));
        record.write(&app, &mut tx).await?;
        tx.commit().await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Which sessions to revoke together.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    All,
    Of(Target),
}

/// Revokes every session in `scope` that could still be used or renewed. Returns how many.
pub(crate) async fn revoke_all(tx: &mut Tx, scope: Scope, now: Timestamp) -> sqlx::Result<usize> {
    let id = match scope {
        Scope::All => String::new(),
        Scope::Of(target) => target.id(),
    };
    let rows = query(
        "SELECT * FROM sessions WHERE ($1 = '' OR $1 IN (client_user, host_user, relay_id))
         AND (state = 'open' OR (state = 'closed' AND expires_at > $2))",
    )
    .bind(id)
    .bind((now - MAX_SKEW).as_millis())
    .fetch_all(&mut **tx)
    .await?;
    let sessions = rows.iter().map(Session::read).collect::<sqlx::Result<Vec<_>>>()?;
    let is_relay = matches!(scope, Scope::Of(Target::Relay(_)));
    let reason = if is_relay { EndReason::RelayBanned } else { EndReason::Revoked };
    revoke(tx, &sessions, reason, now).await.map(|()| sessions.len())
}

/// As [`revoke_all`], for the sessions in which `device` is either peer.
pub(crate) async fn revoke_device(
    tx: &mut Tx,
    device: DeviceRef,
    now: Timestamp,
) -> sqlx::Result<()> {
    let rows = query(
        "SELECT * FROM sessions
         WHERE ((client_user = $1 AND client_device = $2) OR (host_user = $1 AND host_device = $2))
         AND (state = 'open' OR (state = 'closed' AND expires_at > $3))",
    )
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .bind((now - MAX_SKEW).as_millis())
    .fetch_all(&mut **tx)
    .await?;
    revoke(
        tx,
        &rows.iter().map(Session::read).collect::<sqlx::Result<Vec<_>>>()?,
        EndReason::Revoked,
        now,
    )
    .await
}

/// As [`revoke_all`], for the sessions of `guest` with the host of `owner` that is called `name`.
pub(crate) async fn revoke_shared(
    tx: &mut Tx,
    owner: UserId,
    name: &str,
    guest: UserId,
    now: Timestamp,
) -> sqlx::Result<usize> {
    let rows = query(
        "SELECT * FROM sessions WHERE host_user = $1 AND host_name = $2 AND client_user = $3
         AND (state = 'open' OR (state = 'closed' AND expires_at > $4))",
    )
    .bind(owner.to_string())
    .bind(name)
    .bind(guest.to_string())
    .bind((now - MAX_SKEW).as_millis())
    .fetch_all(&mut **tx)
    .await?;
    let sessions = rows.iter().map(Session::read).collect::<sqlx::Result<Vec<_>>>()?;
    revoke(tx, &sessions, EndReason::Revoked, now).await.map(|()| sessions.len())
}

/// Tells every relay that holds a lease of theirs, since a session that has moved could go back.
async fn revoke(
    tx: &mut Tx,
    sessions: &[Session],
    reason: EndReason,
    now: Timestamp,
) -> sqlx::Result<()> {
    let mut by_relay = HashMap::<RelayId, Vec<RevokedSession>>::new();
    for session in sessions {
        let session_id = session.lease.session_id;
        let relays = query(
            "SELECT relay_id, MAX(expires_at) AS exp FROM leases
             WHERE session_id = $1 AND expires_at >= $2 GROUP BY relay_id",
        );
        for row in relays
            .bind(session_id.to_string())
            .bind((now - MAX_SKEW).as_millis())
            .fetch_all(&mut **tx)
            .await?
        {
            by_relay
                .entry(row.parse("relay_id")?)
                .or_default()
                .push(RevokedSession { session_id, exp: row.time("exp")? });
        }
    }
    for (relay, revoked) in by_relay {
        fleet::revoke(tx, relay, revoked).await?;
    }
    for session in sessions {
        end(tx, session, reason).await?;
    }
    Ok(())
}

async fn end(tx: &mut Tx, session: &Session, reason: EndReason) -> sqlx::Result<()> {
    let state = match reason {
        EndReason::Closed => SessionState::Closed,
        _ => SessionState::Revoked,
    };
    session.set_state(tx, state).await?;
    history::note_end(tx, session.lease.session_id, state.name()).await?;
    session.tell_peers(tx, &Signal::Ended { session_id: session.lease.session_id, reason });
    Ok(())
}
