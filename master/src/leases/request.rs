//! Starting a session.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use wavry_protocol::api::{EndReason, Grant, LeaseRequest, Signal};
use wavry_protocol::{Role, SessionId};

use super::desk::{self, Decision, Order};
use super::sessions::{self, Session, SessionState};
use super::volunteers::{Privacy, Volunteers};
use crate::accounts::{Caller, Glance};
use crate::app::App;
use crate::bus::{Event, Topic};

use crate::fleet::{self, Wish};
use crate::http::{Body, Origin, Params, Refusal};
use crate::step_up::{self, Operation};
use crate::{ring, shares, signalling};

/// Ask a host for a session. The answer comes once the host has consented.
#[utoipa::path(post, path = "/v1/leases", security(("user" = [])), request_body = LeaseRequest,
    params(Privacy),
    responses((status = 201, description = "The session's first lease", body = Grant)))]
pub(super) async fn request_lease(
    State(app): State<Arc<App>>,
    origin: Origin,
    caller: Caller,
    Extension(glance): Extension<Glance>,
    Params(privacy): Params<Privacy>,
    Body(request): Body<LeaseRequest>,
) -> Result<(StatusCode, Json<Grant>), Refusal> {
    let (policy, client) = (app.policy(), caller.device()?);
    let kbps = request.kbps.map(|kbps| policy.terms.allow(kbps)).transpose()?;
    glance.thrown.check_leasing()?;
    let (mut db, operation) = (app.db.read().await?, Operation::Lease { kbps: request.kbps });
    let (host, name) = shares::find_host(&mut db, client.user, &request.host).await?;
    let (peer, active) = sessions::asker(&mut db, client, app.clock.now()).await?;
    let is_routine = step_up::is_routine(&app, &mut db, caller, origin, operation).await?;
    drop(db);
    // What cannot succeed neither troubles the host nor uses up the user's allowance.
    fleet::check_room(&app).await?;
    if active >= u64::from(policy.settings.max_sessions_per_user) {
        let detail = "this account has as many sessions as it may; end one first";
        return Err(Refusal::new(403, "too_many_sessions", detail));
    }
    if !is_routine {
        step_up::guard(&app, caller, origin, operation).await?;
    }
    policy.limits.leases.charge(&app, client.user).await?;

    let is_shared = host.device.user != client.user;
    if is_shared {
        ring::readers::show_once(&app.db, client.user, host.device.user).await?;
    }

    let session_id = SessionId::random();
    let (host_key, whereabouts) = signalling::ask(&app, &host, session_id, peer).await?;
    let volunteers = match is_shared {
        true => Volunteers::between([privacy.relay_only, whereabouts.relay_only]),
        false => Volunteers::Allowed,
    };
    let vantages = vec![request.vantage, whereabouts.vantage];
    let decide = || async {
        let wish = Wish { vantages: vantages.clone(), ..Wish::default() };
        let (relay, keys) =
            (volunteers.select(&app, &mut [wish]).await?, [request.session_key, host_key]);
        let terms = &app.policy().terms;
        let lease = terms.first(session_id, relay.relay_id, keys, app.clock.now());
        let session = Session {
            state: SessionState::Open,
            devices: [client, host.device],
            host_name: name.clone(),
            generation: 1,
            kbps,
            lease: terms.at_rate(lease, kbps),
        };
        Ok(Decision::Issue(Box::new(Order {
            session,
            relay,
            arrives: true,
            volunteers: Some(volunteers),
            asker: Role::Client,
            login: caller.id,
        })))
    };
    let opened = desk::obtain(&app, decide).await;
    if opened.is_err() {
        // The host has consented, and is waiting for a lease.
        let ended = Signal::Ended { session_id, reason: EndReason::Closed };
        let _ = app.db.announce(Topic::Device(host.device), Event::Signal(ended)).await;
    }
    Ok((StatusCode::CREATED, Json(opened?)))
}
