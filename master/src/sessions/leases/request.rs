//! Starting a session.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use wavry_protocol::api::{EndReason, Grant, LeaseRequest, Signal, WithFallbacks};
use wavry_protocol::{Role, SessionId};

use super::issue::{self, Issuer};
use super::pending::{Decision, PendingLease};
use super::transport::Transport;
use super::volunteers::{Privacy, Volunteers};
use crate::auth::logins::{AuthContext, Caller};
use crate::auth::ring::readers;
use crate::auth::step_up::{self, Operation};
use crate::base::bus::{Event, Topic};
use crate::base::error::ApiError;
use crate::fleet::selection::{self, Criteria};
use crate::platform::core::Core;
use crate::platform::http::{Body, Params};
use crate::platform::origin::Origin;
use crate::sessions::store::{self, Session, SessionState};
use crate::sessions::{shares, signalling};

/// Ask a host for a session. The answer comes once the host has consented. A grant also has its
/// relay's `fallbacks`, if there are any.
#[utoipa::path(post, path = "/v1/leases", security(("user" = [])), request_body = LeaseRequest,
    params(Privacy, Transport),
    responses((status = 201, description = "The session's first lease", body = Grant)))]
pub(super) async fn request_lease(
    State(core): State<Arc<Core>>,
    State(issuer): State<Arc<Issuer>>,
    origin: Origin,
    caller: Caller,
    Extension(context): Extension<AuthContext>,
    (Params(privacy), Params(transport)): (Params<Privacy>, Params<Transport>),
    Body(request): Body<LeaseRequest>,
) -> Result<(StatusCode, Json<WithFallbacks<Grant>>), ApiError> {
    let (policy, client) = (core.policy(), caller.device()?);
    let kbps = request.kbps.map(|kbps| policy.terms.allow(kbps)).transpose()?;
    context.switches.check_leasing()?;
    let (mut db, operation) = (core.db.read().await?, Operation::Lease { kbps: request.kbps });
    let (host, name) = shares::find_host(&mut db, client.user, &request.host).await?;
    let (peer, active) = store::asker(&mut db, client, core.clock.now()).await?;
    let is_routine = step_up::is_routine(&core, &mut db, caller, origin, operation).await?;
    drop(db);
    // What cannot succeed neither troubles the host nor uses up the user's allowance.
    selection::check_room(&issuer.selector).await?;
    if active >= u64::from(policy.settings.max_sessions_per_user) {
        let detail = "this account has as many sessions as it may; end one first";
        return Err(ApiError::new(403, "too_many_sessions", detail));
    }
    if !is_routine {
        step_up::guard(&core, caller, origin, operation).await?;
    }
    policy.limits.leases.charge(&core, client.user).await?;

    let is_shared = host.device.user != client.user;
    if is_shared {
        readers::show_once(&core.db, client.user, host.device.user).await?;
    }

    let session_id = SessionId::random();
    let (host_key, location) = signalling::ask(&core, &host, session_id, peer).await?;
    let volunteers = match is_shared {
        true => Volunteers::between([privacy.relay_only, location.relay_only]),
        false => Volunteers::Allowed,
    };
    let tcp = transport.needs_tcp() || location.tcp == Some(true);
    let vantages = vec![request.vantage, location.vantage];
    let decide = || async {
        let criteria = Criteria { vantages: vantages.clone(), tcp, ..Criteria::default() };
        let (relay, keys) = (
            volunteers.select(&issuer.selector, &mut [criteria]).await?,
            [request.session_key, host_key],
        );
        let terms = &core.policy().terms;
        let lease = terms.first(session_id, relay.relay_id, keys, core.clock.now());
        let session = Session {
            state: SessionState::Open,
            devices: [client, host.device],
            host_name: name.clone(),
            generation: 1,
            kbps,
            lease: terms.at_rate(lease, kbps),
        };
        Ok(Decision::Issue(Box::new(PendingLease {
            session,
            relay,
            arrives: true,
            volunteers: Some(volunteers),
            asker: Role::Client,
            login: caller.id,
        })))
    };
    let opened = issue::obtain(&issuer, decide).await;
    if opened.is_err() {
        // The host has consented, and is waiting for a lease.
        let ended = Signal::Ended { session_id, reason: EndReason::Closed };
        let _ = core.db.announce(Topic::Device(host.device), Event::from(ended)).await;
    }
    Ok((StatusCode::CREATED, Json(opened?)))
}
