//! Admitting a relay that proves its key.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::{query, query_scalar};
use tracing::info;
use uuid::Uuid;
use wavry_protocol::api::{
    Agreement, Challenge, ChallengeRequest, EnrollToken, Heartbeat, RelayRegistration, RelayToken,
};
use wavry_protocol::{RelayId, Secret, Timestamp};

use super::caller::RelayClaims;
use super::fallback_updates::advertise_fallbacks;
use super::info::FallbacksMember;
use super::store::{self, Relay};
use super::{agreement, info, review};
use crate::auth::invites::{self, Kind};
use crate::base::bus::{Event, Topic};
use crate::base::clock::DAY;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::reloadable::Reloadable;
use crate::base::settings::Settings;
use crate::fleet::reputation::{Asns, RelayState};
use crate::platform::audit::{self, Class, Record};
use crate::platform::core::Core;
use crate::platform::http::{Body, ExtendedBody};
use crate::platform::keys::{Claims, Keys};
use crate::platform::origin::Origin;
use crate::platform::switches::{self, Target};

const MAX_VOLUNTEERS: i64 = 10_000;

/// A challenge is a token, so asking for one makes the master store nothing.
#[derive(Serialize, Deserialize)]
struct ChallengeClaims {
    id: Uuid,
    relay_id: RelayId,
}

impl Claims for ChallengeClaims {
    const PURPOSE: &str = "wavry-challenge-v1";
}

/// Get the text that a relay signs to register.
#[utoipa::path(post, path = "/v1/relays/challenge", request_body = ChallengeRequest,
    responses((status = 200, description = "The challenge", body = Challenge)))]
pub(super) async fn relay_challenge(
    State(core): State<Arc<Core>>,
    origin: Origin,
    Body(ChallengeRequest { relay_id }): Body<ChallengeRequest>,
) -> Result<Json<Challenge>, ApiError> {
    let policy = core.policy();
    policy.limits.unknown_relays.charge(origin.source())?;
    let expires_in = policy.settings.challenge_life_secs;
    let exp = core.clock.now() + Duration::from_secs(expires_in);
    let challenge = core.keys.make_token(ChallengeClaims { id: Uuid::new_v4(), relay_id }, exp);
    Ok(Json(Challenge { challenge: challenge.expose().to_owned(), expires_in }))
}

/// Register a relay, or get a known one a new token. The body may also have `fallbacks`, as a
/// heartbeat may.
#[utoipa::path(post, path = "/v1/relays/register", request_body = RelayRegistration,
    responses((status = 200, description = "The relay's token", body = RelayToken)))]
pub(super) async fn register_relay(
    State(core): State<Arc<Core>>,
    State(asns): State<Reloadable<Asns>>,
    State(agreement): State<Reloadable<Option<Agreement>>>,
    origin: Origin,
    ExtendedBody(request, member): ExtendedBody<RelayRegistration, FallbacksMember>,
) -> Result<Json<RelayToken>, ApiError> {
    let (policy, now, relay_id) = (core.policy(), core.clock.now(), request.relay_id);
    policy.limits.unknown_relays.charge(origin.source())?;
    core.keys.fetch_key_of(&request.challenge, &core.db).await?;
    let (challenge, challenge_exp) = check_proof(&core.keys, &request, now)?;
    let info = info::check_info(request.info, origin.ip())?;
    let fallbacks = info::check_fallbacks(member, origin.ip())?;

    let mut tx = core.db.write().await?;
    spend_challenge(&mut tx, challenge, challenge_exp).await?;
    switches::check_ban(&mut tx, Target::Relay(relay_id), now).await?;
    let known = Relay::find(&mut tx, relay_id).await?;
    let was_enrolled = known.as_ref().is_some_and(|relay| relay.enrolled);
    let enrolling = match &request.enroll_token {
        Some(token) => spend_token(&mut tx, token, was_enrolled, now).await?,
        None => false,
    };
    if known.is_none() {
        let source =
            audit::pseudonym(&core.keys, &mut tx, now, &origin.source().to_string()).await?;
        if !enrolling {
            switches::check_lockdown(&mut tx).await?;
            admit_volunteer(&core.keys, &core.policy().settings, &mut tx, origin, &source, now)
                .await?;
        }
        store::insert(&mut tx, relay_id, &source, now).await?;
    }
    if enrolling {
        store::enroll(&mut tx, relay_id).await?;
    }
    let report =
        Heartbeat { info, sessions: 0, draining: false, time: None, bytes_forwarded: None };
    let mut relay = store::report(&mut tx, relay_id, &report, origin.ip(), now).await?;
    advertise_fallbacks(&core, &mut tx, &mut relay, fallbacks, origin.ip()).await?;
    // A token does not lift a quarantine; the relay is active once that ends.
    let activated = enrolling && relay.state != RelayState::Quarantined;
    if activated {
        relay.reputation.enter((RelayState::Active, "enrolled".to_owned()), now);
        review::save(&mut tx, &relay).await?;
    }
    if enrolling || known.is_none() {
        let old = known.as_ref().map_or("none", |relay| relay.state.name());
        let new = relay.reputation.state.name();
        let reason = if enrolling { "enrolled" } else { "volunteered" };
        let record = Record::new(Class::Relay, "relay_state_changed").about(relay_id).from(origin);
        record.detail(format!("{old} -> {new}: {reason}")).write(&core.audit, &mut tx).await?;
    }
    if !enrolling && !was_enrolled {
        agreement::require(
            &core,
            &agreement.get(),
            &mut tx,
            origin,
            relay_id,
            request.agreement.as_ref(),
        )
        .await?;
    }
    if known.is_none() && !enrolling {
        review::flag_clusters(&core, &asns.get(), &mut tx).await?;
    }
    tx.publish(Topic::Replicas, Event::CheckRelay(relay_id));
    tx.commit().await?;
    info!(%relay_id, enrolled = enrolling || was_enrolled, "a relay registered");

    let expires_in = policy.settings.relay_token_life_secs;
    let token =
        core.keys.make_token(RelayClaims { relay_id }, now + Duration::from_secs(expires_in));
    Ok(Json(RelayToken { token, expires_in }))
}

/// The id and expiry of the challenge, if it is this relay's and this relay signed it.
fn check_proof(
    keys: &Keys,
    request: &RelayRegistration,
    now: Timestamp,
) -> Result<(Uuid, Timestamp), ApiError> {
    let (claims, exp) = keys
        .read_token::<ChallengeClaims>(&request.challenge, now)
        .ok()
        .filter(|(claims, _)| claims.relay_id == request.relay_id)
        .ok_or_else(invalid_challenge)?;
    let root_key = keys.root_key();
    let message =
        RelayRegistration::message(&root_key, &request.info.noise_key, &request.challenge);
    if !request.relay_id.public_key().verifies(message.as_bytes(), &request.signature) {
        let detail = "the signature is not this relay's, or was made for another master's root key";
        return Err(ApiError::new(401, "invalid_signature", detail));
    }
    Ok((claims.id, exp))
}

async fn spend_challenge(tx: &mut Tx, id: Uuid, exp: Timestamp) -> Result<(), ApiError> {
    let inserted = query(
        "INSERT INTO spent_challenges (id, expires_at) VALUES ($1, $2) ON CONFLICT DO NOTHING",
    )
    .bind(id.to_string())
    .bind(exp.as_millis())
    .execute(&mut **tx)
    .await?;
    (inserted.rows_affected() == 1).then_some(()).ok_or_else(invalid_challenge)
}

/// Whether the token enrols the relay now. One that is enrolled may present any token, since it
/// reads the same file at every start.
async fn spend_token(
    tx: &mut Tx,
    token: &Secret,
    was_enrolled: bool,
    now: Timestamp,
) -> Result<bool, ApiError> {
    let whole = token.expose().trim().parse::<EnrollToken>();
    let secret = whole.as_ref().map_or(token, |whole| &whole.secret);
    if !invites::spend(tx, Kind::Enrollment, secret, now).await? && !was_enrolled {
        let detail = "the enrolment token is wrong, used or expired; ask the admin for another";
        return Err(ApiError::new(403, "invalid_enroll_token", detail));
    }
    Ok(!was_enrolled)
}

async fn admit_volunteer(
    keys: &Keys,
    settings: &Settings,
    tx: &mut Tx,
    origin: Origin,
    source: &str,
    now: Timestamp,
) -> Result<(), ApiError> {
    // The last 24 hours span two days, each with its own pseudonym for the address.
    let yesterday = audit::pseudonym(keys, tx, now - DAY, &origin.source().to_string()).await?;
    let recent: i64 = query_scalar(
        "SELECT COUNT(*) FROM relays WHERE source IN ($1, $2) AND enrolled = 0 AND created_at > $3",
    )
    .bind(source)
    .bind(yesterday)
    .bind((now - DAY).as_millis())
    .fetch_one(&mut **tx)
    .await?;
    let allowed = settings.limits.relay_registrations_per_day;
    if recent >= i64::from(allowed) {
        let detail = format!(
            "an address may add {allowed} volunteer relays a day; wait, or use an enrolment token"
        );
        return Err(ApiError::new(403, "registration_limit", detail));
    }
    let volunteers: i64 =
        query_scalar("SELECT COUNT(*) FROM relays WHERE enrolled = 0").fetch_one(&mut **tx).await?;
    if volunteers >= MAX_VOLUNTEERS {
        return Err(ApiError::new(403, "fleet_full", "this master takes no more volunteer relays"));
    }
    Ok(())
}

fn invalid_challenge() -> ApiError {
    ApiError::new(401, "invalid_challenge", "the challenge is wrong, used or expired; get another")
}
