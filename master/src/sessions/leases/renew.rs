//! Keeping a session going.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Json;
use axum::extract::State;
use sqlx::AnyConnection;
use wavry_protocol::api::{Grant, Renew, WithFallbacks};
use wavry_protocol::{Jti, Role, Timestamp};

use super::issue::{self, Issuer};
use super::pending::{Decision, PendingLease};
use super::transport::Transport;
use super::{LeaseId, moving, unknown_lease};
use crate::auth::devices;
use crate::auth::logins::UnmeteredCaller;
use crate::base::clock::DAY;
use crate::base::error::ApiError;
use crate::base::ids::{DeviceRef, LoginId};
use crate::fleet::relays::Relay;
use crate::platform::core::Core;
use crate::platform::http::{Body, Params};
use crate::platform::switches::{self, Target};
use crate::platform::terms;
use crate::sessions::store::{Session, SessionState};

/// Get a session's next lease, as either of its peers, up to a day after this one ended. It is
/// for another relay if the present one is unfit, or the caller asks to leave it. A grant also has
/// its relay's `fallbacks`, if there are any.
#[utoipa::path(post, path = "/v1/leases/{jti}/renew", security(("user" = [])),
    params(("jti" = Jti, Path, description = "The newest lease that the caller holds"),
        Transport),
    request_body = Option<Renew>,
    responses((status = 200, description = "The session's newest lease", body = Grant)))]
pub(super) async fn renew_lease(
    State(core): State<Arc<Core>>,
    State(issuer): State<Arc<Issuer>>,
    UnmeteredCaller(caller): UnmeteredCaller,
    LeaseId(jti): LeaseId,
    Params(transport): Params<Transport>,
    request: Option<Body<Renew>>,
) -> Result<Json<WithFallbacks<Grant>>, ApiError> {
    let (policy, device) = (core.policy(), caller.device()?);
    let (request, charged) =
        (request.map(|Body(it)| it).unwrap_or_default(), AtomicBool::new(false));
    let decide = || async {
        let (mut db, now) = (core.db.read().await?, core.clock.now());
        let found = renewable(&mut db, jti, device, now).await?;
        let (session, role) =
            found.ok_or_else(|| policy.limits.api.charge_failure(caller.user, unknown_lease()))?;
        if !charged.swap(true, Ordering::Relaxed) {
            policy.limits.renewals.charge(session.lease.session_id)?;
        }
        let relay = Relay::find(&mut db, session.lease.relay_id).await?.ok_or_else(ended)?;
        drop(db);
        let tcp = transport.needs_tcp();
        let destination =
            moving::destination(&core, &issuer.selector, &session, &relay, &request, tcp).await?;
        next_lease(&core, session, (role, caller.id), relay, jti, destination).await
    };
    Ok(Json(issue::obtain(&issuer, decide).await?))
}

async fn next_lease(
    core: &Core,
    mut session: Session,
    (asker, login): (Role, LoginId),
    relay: Relay,
    held: Jti,
    destination: Option<Arc<Relay>>,
) -> Result<Decision, ApiError> {
    let (terms, now) = (&core.policy().terms, core.clock.now());
    // The other peer has just renewed, or this one did and never heard the answer.
    if destination.is_none() && held != session.lease.jti && terms::is_fresh(&session.lease, now) {
        let mut db = core.db.read().await?;
        let peer = devices::peer(&mut db, session.devices[asker.other().index()]).await?;
        let token = core.keys.sign(&mut db, &session.lease, now).await?;
        return Ok(Decision::Issued(Box::new(session.grant(asker, &token, peer, &relay, now))));
    }
    let (arrives, relay) = (destination.is_some(), destination.unwrap_or_else(|| Arc::new(relay)));
    session.lease = terms.at_rate(terms.after(&session.lease, now), session.kbps);
    session.lease.relay_id = relay.relay_id;
    session.generation += 1;
    Ok(Decision::Issue(Box::new(PendingLease {
        session,
        relay,
        arrives,
        volunteers: None,
        asker,
        login,
    })))
}

/// `None` unless `device` is a peer of the lease's session.
async fn renewable(
    db: &mut AnyConnection,
    jti: Jti,
    device: DeviceRef,
    now: Timestamp,
) -> Result<Option<(Session, Role)>, ApiError> {
    let Some((session, exp)) = Session::find(db, jti).await? else {
        return Ok(None);
    };
    let Some(role) = session.role_of(device) else {
        return Ok(None);
    };
    let relay = Target::Relay(session.lease.relay_id);
    match session.state {
        SessionState::Revoked if switches::is_banned(db, relay, now).await? => Err(ApiError::new(
            403,
            "relay_banned",
            "this session's relay is banned; ask for a new session",
        )),
        SessionState::Revoked => Err(ApiError::new(
            403,
            "lease_revoked",
            "this session was revoked by an admin, a ban or a withdrawn share; ask for a new one",
        )),
        SessionState::Open if now < exp + DAY => Ok(Some((session, role))),
        SessionState::Open | SessionState::Closed => Err(ended()),
    }
}

fn ended() -> ApiError {
    ApiError::new(410, "session_ended", "this session is over; ask for a new one")
}
