//! Keeping a session going.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Json;
use axum::extract::State;
use sqlx::AnyConnection;
use wavry_protocol::api::{Grant, Renew};
use wavry_protocol::{Jti, Role, Timestamp};

use super::desk::{self, Decision, Order};
use super::sessions::{Session, SessionState};
use super::{LeaseId, moving, terms, unknown_lease};
use crate::accounts::{LoginId, Unmetered};
use crate::app::App;
use crate::clock::DAY;
use crate::devices::{self, DeviceRef};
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
    let (request, charged) =
        (request.map(|Body(it)| it).unwrap_or_default(), AtomicBool::new(false));
    let decide = || async {
        let (mut db, now) = (app.db.read().await?, app.clock.now());
        let found = renewable(&mut db, jti, device, now).await?;
        let (session, role) =
            found.ok_or_else(|| policy.limits.api.charge_failure(caller.user, unknown_lease()))?;
        if !charged.swap(true, Ordering::Relaxed) {
            policy.limits.renewals.charge(session.lease.session_id)?;
        }
        let relay = Relay::find(&mut db, session.lease.relay_id).await?.ok_or_else(ended)?;
        drop(db);
        next_lease(&app, session, (role, caller.id), relay, jti, &request).await
    };
    Ok(Json(desk::obtain(&app, decide).await?))
}

async fn next_lease(
    app: &Arc<App>,
    mut session: Session,
    (asker, login): (Role, LoginId),
    relay: Relay,
    held: Jti,
    request: &Renew,
) -> Result<Decision, Refusal> {
    let destination = moving::destination(app, &session, &relay, request).await?;
    let (terms, now) = (&app.policy().terms, app.clock.now());
    // The other peer has just renewed, or this one did and never heard the answer.
    if destination.is_none() && held != session.lease.jti && terms::is_fresh(&session.lease, now) {
        let mut db = app.db.read().await?;
        let peer = devices::peer(&mut db, session.devices[asker.other().index()]).await?;
        let token = app.keys.sign(&mut db, &session.lease, now).await?;
        return Ok(Decision::Issued(Box::new(session.grant(asker, &token, peer, &relay, now))));
    }
    let (arrives, relay) = (destination.is_some(), destination.unwrap_or_else(|| Arc::new(relay)));
    session.lease = terms.at_rate(terms.after(&session.lease, now), session.kbps);
    session.lease.relay_id = relay.relay_id;
    session.generation += 1;
    Ok(Decision::Issue(Box::new(Order { session, relay, arrives, volunteers: None, asker, login })))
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
