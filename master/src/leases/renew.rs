//! Keeping a session going.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use sqlx::AnyConnection;
use wavry_protocol::api::{Grant, Renew};
use wavry_protocol::{Jti, Role, Timestamp};

use super::sessions::{Session, SessionState};
use super::{LeaseId, moving, terms, unknown_lease};
use crate::accounts::Unmetered;
use crate::app::App;
use crate::clock::DAY;
use crate::devices::DeviceRef;
use crate::fleet::Relay;
use crate::http::{Body, Refusal};
use crate::switches::{self, Target};

/// Get a session's next lease, as either of its peers, up to a day after this one ended. It is
/// for another relay if the present one is unfit, or the caller asks to leave it.
#[utoipa::path(post, path = "/v1/leases/{jti}/renew", security(("user" = [])),
    params(("jti" = Jti, Path, description = "The newest lease that the caller holds")),
    request_body = Option<Renew>,
    responses((status = 200, description = "The session's newest lease", body = Grant)))]
pub(super) async fn renew_lease(
    State(app): State<Arc<App>>,
    Unmetered(caller): Unmetered,
    LeaseId(jti): LeaseId,
    request: Option<Body<Renew>>,
) -> Result<Json<Grant>, Refusal> {
    let (policy, device) = (app.policy(), caller.device()?);
    // A first look, so that calls that will be refused do not queue for the write lock.
    let found = renewable(&mut *app.db.read().await?, jti, device, app.clock.now()).await?;
    let (session, _) =
        found.ok_or_else(|| policy.limits.api.charge_failure(caller.user, unknown_lease()))?;
    policy.limits.renewals.charge(session.lease.session_id)?;

    let mut tx = app.db.write().await?;
    let now = app.clock.now();
    let (mut session, role) =
        renewable(&mut tx, jti, device, now).await?.ok_or_else(unknown_lease)?;
    let relay = Relay::find(&mut tx, session.lease.relay_id).await?.ok_or_else(ended)?;
    let request = request.map(|Body(request)| request).unwrap_or_default();
    let destination = moving::destination(&app, &mut tx, &session, &relay, request).await?;
    // The other peer has just renewed, or this one did and never heard the answer.
    if destination.is_none() && jti != session.lease.jti && terms::is_fresh(&session.lease, now) {
        return Ok(Json(session.grant(&app, &mut tx, &relay, role).await?));
    }
    let relay = destination.unwrap_or(relay);
    session.lease = policy.terms.at_rate(policy.terms.after(&session.lease, now), session.kbps);
    session.lease.relay_id = relay.relay_id;
    session.generation += 1;
    Ok(Json(session.issue(&app, tx, &relay, role, &Role::BOTH).await?))
}

/// `None` unless `device` is a peer of the lease's session.
async fn renewable(
    db: &mut AnyConnection,
    jti: Jti,
    device: DeviceRef,
    now: Timestamp,
) -> Result<Option<(Session, Role)>, Refusal> {
    let Some((session, exp)) = Session::find(db, jti).await? else {
        return Ok(None);
    };
    let Some(role) = session.role_of(device) else {
        return Ok(None);
    };
    let relay = Target::Relay(session.lease.relay_id);
    match session.state {
        SessionState::Revoked if switches::is_banned(db, relay, now).await? => Err(Refusal::new(
            403,
            "relay_banned",
            "this session's relay is banned; ask for a new session",
        )),
        SessionState::Revoked => Err(Refusal::new(
            403,
            "lease_revoked",
            "this session was revoked by an admin, a ban or a withdrawn share; ask for a new one",
        )),
        SessionState::Open if now < exp + DAY => Ok(Some((session, role))),
        SessionState::Open | SessionState::Closed => Err(ended()),
    }
}

fn ended() -> Refusal {
    Refusal::new(410, "session_ended", "this session is over; ask for a new one")
}
