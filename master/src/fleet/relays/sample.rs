//! The relays that a user may test a network against.
//!
//! A list of every volunteer would be a list of targets. So a user is shown a few, always the
//! same ones, and only addresses that a lease could have given.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use sqlx::query;
use wavry_protocol::api::{Fallbacks, RelaySample, SampledRelay, WithFallbacks};

use super::store::{Relay, heartbeat_timeout};
use crate::auth::logins::Caller;
use crate::base::error::ApiError;
use crate::fleet::reputation::RelayState;
use crate::platform::core::Core;
use crate::platform::switches;

const MAX_ENROLLED: usize = 16;
const MAX_VOLUNTEERS: usize = 8;
/// Relays that take no sessions are listed only if their clocks may be the reason.
const MAX_IDLE: usize = 4;

/// A [`RelaySample`] whose relays have their fallbacks.
#[derive(Serialize)]
pub(super) struct Sample {
    relays: Vec<WithFallbacks<SampledRelay>>,
}

/// List some relays to test a network against, and how their clocks stand. Each also has the
/// `fallbacks` that a grant would, if there are any.
#[utoipa::path(get, path = "/v1/me/relays", security(("user" = [])),
    responses((status = 200, description = "Up to 28 relays", body = RelaySample)))]
pub(super) async fn sample_relays(
    State(core): State<Arc<Core>>,
    caller: Caller,
) -> Result<Json<Sample>, ApiError> {
    let (mut db, now) = (core.db.read().await?, core.clock.now());
    switches::check_leasing(&mut db).await?;
    let rows = query(
        "SELECT * FROM relays LEFT JOIN relay_fallbacks ON relay_id = id
         WHERE draining = 0 AND heard_at > $1 AND id NOT IN
         (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $2)",
    )
    .bind((now - heartbeat_timeout(&core.policy().settings)).as_millis())
    .bind(now.as_millis())
    .fetch_all(&mut *db)
    .await?;
    drop(db);
    let mut relays = rows.iter().map(Relay::read).collect::<Result<Vec<_>, _>>()?;
    relays.sort_by_cached_key(|relay| {
        let rank =
            core.keys.pseudonym("relay sample", &format!("{} {}", caller.user, relay.relay_id));
        (!relay.enrolled, rank)
    });
    let (serving, idle): (Vec<_>, Vec<_>) = relays.iter().partition(|relay| serves(relay));
    let enrolled = serving.iter().filter(|relay| relay.enrolled).take(MAX_ENROLLED);
    let volunteers = serving.iter().filter(|relay| !relay.enrolled).take(MAX_VOLUNTEERS);
    let idle = idle.iter().map(|relay| sampled(relay)).filter(|it| it.inner.clock_is_off());
    let serving = enrolled.chain(volunteers).map(|relay| sampled(relay));
    Ok(Json(Sample { relays: serving.chain(idle.take(MAX_IDLE)).collect() }))
}

fn serves(relay: &Relay) -> bool {
    use RelayState::{Active, Degraded, Probation};
    relay.is_verified() && matches!(relay.state, Active | Probation | Degraded)
}

fn sampled(relay: &Relay) -> WithFallbacks<SampledRelay> {
    let (addresses, fallbacks) = match serves(relay) {
        true => (relay.contact().addresses, relay.given_fallbacks()),
        false => (Vec::new(), Fallbacks::default()),
    };
    let Relay { relay_id, clock_ahead_ms, .. } = *relay;
    WithFallbacks::new(SampledRelay { relay_id, addresses, clock_ahead_ms }, fallbacks)
}
