//! Logging in by a device's key, a right that the device gains by giving the password.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use serde::{Deserialize, Serialize};
use sqlx::query;
use uuid::Uuid;
use wavry_protocol::DeviceId;
use wavry_protocol::api::{Challenge, KeyLogin, Tokens};
use wavry_protocol::signing::key_login_message;

use crate::auth::accounts::lockout;
use crate::auth::copies::{self, PreviousLogin};
use crate::auth::devices;
use crate::auth::logins::{self, agent};
use crate::auth::signatures::{self, Signer, Verifier, nonces};
use crate::base::clock::Clock;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::{Body, Params};
use crate::platform::keys::Claims;
use crate::platform::origin::Origin;
use crate::platform::switches::{self, Target};

const CHALLENGE_LIFE: Duration = Duration::from_secs(60);

/// A challenge is a token that names nobody, so asking for one stores nothing and tells nothing.
#[derive(Serialize, Deserialize)]
struct ChallengeClaims {
    id: Uuid,
}

impl Claims for ChallengeClaims {
    const PURPOSE: &str = "wavry-login-challenge-v1";
}

/// Get the text that a device signs to log in with its key. It works once, within 60 s.
#[utoipa::path(post, path = "/v1/auth/challenge",
    responses((status = 200, description = "The challenge", body = Challenge)))]
pub(super) async fn login_challenge(
    State(core): State<Arc<Core>>,
    origin: Origin,
) -> Result<Json<Challenge>, ApiError> {
    core.policy().limits.device_logins.charge(origin.source())?;
    let claims = ChallengeClaims { id: Uuid::new_v4() };
    let challenge = core.keys.make_token(claims, core.clock.now() + CHALLENGE_LIFE);
    let expires_in = CHALLENGE_LIFE.as_secs();
    Ok(Json(Challenge { challenge: challenge.expose().to_owned(), expires_in }))
}

/// Log in a device that has given the password before. Its earlier login ends.
#[utoipa::path(post, path = "/v1/auth/key-login", request_body = KeyLogin, params(PreviousLogin),
    responses((status = 200, description = "The login's tokens", body = Tokens)))]
pub(super) async fn key_login(
    State(core): State<Arc<Core>>,
    State(verifier): State<Arc<Verifier>>,
    origin: Origin,
    headers: HeaderMap,
    Params(previous): Params<PreviousLogin>,
    Body(request): Body<KeyLogin>,
) -> Result<Json<Tokens>, ApiError> {
    core.policy().limits.device_logins.charge(origin.source())?;
    let outcome = admit(&core, &verifier, origin, &headers, previous, request).await;
    core.metrics.auth_attempt(outcome.is_ok());
    outcome.map(Json)
}

async fn admit(
    core: &Core,
    verifier: &Verifier,
    origin: Origin,
    headers: &HeaderMap,
    previous: PreviousLogin,
    KeyLogin { user_id: user, signing_key, noise_key, challenge, signature }: KeyLogin,
) -> Result<Tokens, ApiError> {
    core.keys.fetch_key_of(&challenge, &core.db).await?;
    let (claims, expires_at) =
        (core.keys.read_token::<ChallengeClaims>(&challenge, core.clock.now()))
            .map_err(|_| invalid_challenge())?;
    // The keys come with the request, so nothing is looked up for one who does not hold them.
    let device = DeviceRef { user, id: DeviceId::of(&signing_key, &noise_key) };
    let message = key_login_message(verifier.deployment, user, device.id, &challenge);
    if !signing_key.verifies(message.as_bytes(), &signature) {
        let error = ApiError::new(403, "signature_invalid", "the signature does not fit");
        let signer = Signer { login: None, device: None };
        return Err(signatures::refuse(core, origin, signer, error).await);
    }
    let mut db = core.db.read().await?;
    if !devices::is_known(&mut db, device).await? {
        let is_refused = devices::is_refused(&mut db, device).await?;
        drop(db);
        // Or this request would work once the device had given the password.
        verifier.nonces.spend_now(claims.id.to_string(), expires_at).await?;
        return Err(if is_refused { devices::revoked() } else { password_required() });
    }
    drop(db);

    let mut tx = core.db.write().await?;
    if !nonces::spend(&mut tx, &claims.id.to_string(), expires_at).await? {
        return Err(invalid_challenge());
    }
    if let Err(error) = check_right(&core.clock, &mut tx, device).await {
        if core.policy().limits.may_record(origin, "login_failure") {
            let record = Record::new(Class::Auth, "login_failure").by(user).from(origin);
            record.detail(error.code()).write(&core.audit, &mut tx).await?;
        }
        // The challenge stays spent, or this request would work once the right came back.
        tx.commit().await?;
        return Err(error);
    }
    if previous.shows_a_copy(&core.clock, &core.keys, &mut tx, device).await? {
        copies::report(core, &mut tx, device, "two folders keep ending each other's login").await?;
        tx.commit().await?;
        return Err(copies::device_copied());
    }
    let (login, tokens) = logins::begin(core, &mut tx, user, Some(device.id)).await?;
    agent::bind(&core.policy().settings, &mut tx, login.id, headers).await?;
    lockout::note_familiar(&core.clock, &core.keys, &mut tx, login, origin).await?;
    let record = Record::new(Class::Auth, "login_success").by(user).about(login.id);
    record.from(origin).detail("by key").write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(tokens)
}

async fn check_right(clock: &Clock, tx: &mut Tx, device: DeviceRef) -> Result<(), ApiError> {
    switches::check_ban(tx, Target::User(device.user), clock.now()).await?;
    let row = query("SELECT id FROM devices WHERE user_id = $1 AND id = $2 AND key_login = 1")
        .bind(device.user.to_string())
        .bind(device.id.to_string())
        .fetch_optional(&mut **tx)
        .await?;
    row.map(drop).ok_or_else(password_required)
}

fn invalid_challenge() -> ApiError {
    ApiError::new(401, "invalid_challenge", "the challenge is used or has expired; get another")
}

fn password_required() -> ApiError {
    ApiError::new(401, "password_required", "this device must log in with the password")
}
