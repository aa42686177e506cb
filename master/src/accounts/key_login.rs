//! Logging in by a device's key, a right that the device gains by giving the password.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use serde::{Deserialize, Serialize};
use sqlx::query;
use uuid::Uuid;
use wavry_protocol::api::{Challenge, KeyLogin, Tokens};
use wavry_protocol::signing::key_login_message;
use wavry_protocol::{DeviceId, UserId};

use super::copies::{self, Succession};
use super::{agent, lockout, logins};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::db::Tx;
use crate::devices::{self, DeviceRef};
use crate::http::{Body, Origin, Params, Refusal};
use crate::keys::Claims;
use crate::signatures::{self, Signer, nonces};
use crate::switches::{self, Target};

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
    State(app): State<Arc<App>>,
    origin: Origin,
) -> Result<Json<Challenge>, Refusal> {
    app.policy().limits.device_logins.charge(origin.source())?;
    let claims = ChallengeClaims { id: Uuid::new_v4() };
    let challenge = app.keys.make_token(claims, app.clock.now() + CHALLENGE_LIFE);
    let expires_in = CHALLENGE_LIFE.as_secs();
    Ok(Json(Challenge { challenge: challenge.expose().to_owned(), expires_in }))
}

/// Log in a device that has given the password before. Its earlier login ends.
#[utoipa::path(post, path = "/v1/auth/key-login", request_body = KeyLogin, params(Succession),
    responses((status = 200, description = "The login's tokens", body = Tokens)))]
pub(super) async fn key_login(
    State(app): State<Arc<App>>,
    origin: Origin,
    headers: HeaderMap,
    Params(succession): Params<Succession>,
    Body(request): Body<KeyLogin>,
) -> Result<Json<Tokens>, Refusal> {
    app.policy().limits.device_logins.charge(origin.source())?;
    let outcome = admit(&app, origin, &headers, succession, request).await;
    app.metrics.auth_attempt(outcome.is_ok());
    outcome.map(Json)
}

async fn admit(
    app: &App,
    origin: Origin,
    headers: &HeaderMap,
    succession: Succession,
    KeyLogin { user_id: user, signing_key, noise_key, challenge, signature }: KeyLogin,
) -> Result<Tokens, Refusal> {
    app.keys.learn_key_of(&challenge, &app.db).await?;
    let (claims, expires_at) =
        (app.keys.read_token::<ChallengeClaims>(&challenge, app.clock.now()))
            .map_err(|_| invalid_challenge())?;
    // The keys come with the request, so nothing is looked up for one who does not hold them.
    let device = DeviceRef { user, id: DeviceId::of(&signing_key, &noise_key) };
    let message = key_login_message(app.deployment, user, device.id, &challenge);
    if !signing_key.verifies(message.as_bytes(), &signature) {
        let refusal = Refusal::new(403, "signature_invalid", "the signature does not fit");
        let signer = Signer { login: None, device: None };
        return Err(signatures::refuse(app, origin, signer, refusal).await);
    }
    let mut db = app.db.read().await?;
    if !devices::is_known(&mut db, device).await? {
        let is_refused = devices::is_refused(&mut db, device).await?;
        drop(db);
        // Or this request would work once the device had given the password.
        nonces::spend_now(app, claims.id.to_string(), expires_at).await?;
        return Err(if is_refused { devices::revoked() } else { password_required() });
    }
    drop(db);

    let mut tx = app.db.write().await?;
    if !nonces::spend(&mut tx, &claims.id.to_string(), expires_at).await? {
        return Err(invalid_challenge());
    }
    if let Err(refusal) = check_right(app, &mut tx, device).await {
        if app.policy().limits.may_record(origin, "login_failure") {
            let record = Record::new(Class::Auth, "login_failure").by(user).from(origin);
            record.detail(refusal.code()).write(app, &mut tx).await?;
        }
        // The challenge stays spent, or this request would work once the right came back.
        tx.commit().await?;
        return Err(refusal);
    }
    if succession.shows_a_copy(app, &mut tx, device).await? {
        copies::report(app, &mut tx, device, "two folders keep ending each other's login").await?;
        tx.commit().await?;
        return Err(copies::refusal());
    }
    let (login, tokens) = logins::begin(app, &mut tx, user, Some(device.id)).await?;
    agent::bind(app, &mut tx, login.id, headers).await?;
    lockout::welcome(app, &mut tx, login, origin).await?;
    let record = Record::new(Class::Auth, "login_success").by(user).about(login.id);
    record.from(origin).detail("by key").write(app, &mut tx).await?;
    tx.commit().await?;
    Ok(tokens)
}

async fn check_right(app: &App, tx: &mut Tx, device: DeviceRef) -> Result<(), Refusal> {
    switches::check_ban(tx, Target::User(device.user), app.clock.now()).await?;
    let row = query("SELECT id FROM devices WHERE user_id = $1 AND id = $2 AND key_login = 1")
        .bind(device.user.to_string())
        .bind(device.id.to_string())
        .fetch_optional(&mut **tx)
        .await?;
    row.map(drop).ok_or_else(password_required)
}

pub(super) async fn allow(tx: &mut Tx, device: DeviceRef, allowed: bool) -> sqlx::Result<()> {
    query("UPDATE devices SET key_login = $1 WHERE user_id = $2 AND id = $3")
        .bind(i64::from(allowed))
        .bind(device.user.to_string())
        .bind(device.id.to_string())
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// Takes the right from all of `user`'s devices but one, whether or not they are logged in.
pub(crate) async fn withdraw_all(
    tx: &mut Tx,
    user: UserId,
    except: Option<DeviceId>,
) -> sqlx::Result<()> {
    query("UPDATE devices SET key_login = 0 WHERE user_id = $1 AND id != $2")
        .bind(user.to_string())
        .bind(except.map(|id| id.to_string()).unwrap_or_default())
        .execute(&mut **tx)
        .await
        .map(drop)
}

fn invalid_challenge() -> Refusal {
    Refusal::new(401, "invalid_challenge", "the challenge is used or has expired; get another")
}

fn password_required() -> Refusal {
    Refusal::new(401, "password_required", "this device must log in with the password")
}
