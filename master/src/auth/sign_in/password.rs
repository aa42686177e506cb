//! Logging in with the password, and logging out.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::request::Parts;
use wavry_protocol::api::{Device, Login, Tokens};

use crate::auth::accounts::lockout::{self, Via};
use crate::auth::accounts::{self, Attempt, Passwords};
use crate::auth::logins::{self, UnmeteredCaller, agent};
use crate::auth::signatures::{self, Signer, Verifier};
use crate::auth::{devices, step_up};
use crate::base::error::ApiError;
use crate::base::names;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::{Body, Head};
use crate::platform::origin::Origin;

/// Log in. A device that is named must sign the request, and its earlier login ends.
#[utoipa::path(post, path = "/v1/auth/login", request_body = Login,
    responses((status = 200, description = "The login's tokens", body = Tokens)))]
pub(super) async fn login(
    State(core): State<Arc<Core>>,
    State(verifier): State<Arc<Verifier>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    Head(parts): Head,
    Body(mut request): Body<Login>,
) -> Result<Json<Tokens>, ApiError> {
    if let Some(device) = &mut request.device {
        device.name = names::device(&device.name)?.to_owned();
    }
    let is_signed = check_signature(&verifier, &parts, request.device.as_ref()).await?;
    let claimed = request.device.as_ref().map(Device::id);
    let via = claimed.map_or(Via::Nothing, Via::Device);
    let attempt = Attempt::by_email(&core, origin, &request.email, via).await?;
    let checked = attempt.check_password(&core, &passwords, request.password.clone()).await?;
    let (user, mut tx) = checked.finish(&core, request.totp_code).await?;
    let device = match &request.device {
        Some(device) => Some(devices::remember(&mut tx, user.id, device, core.clock.now()).await?),
        None => None,
    };
    // However lax the setting, the password alone must not pass for a member of the ring.
    if !is_signed
        && device.is_some()
        && !logins::is_outside(&mut tx, user.id, device).await?
        && logins::is_outside(&mut tx, user.id, None).await?
    {
        return Err(signatures::required());
    }
    let (login, tokens) = logins::begin(&core, &mut tx, user.id, device).await?;
    if let Ok(device) = login.device() {
        devices::allow_key_login(&mut tx, device, true).await?;
    }
    agent::bind(&core.policy().settings, &mut tx, login.id, &parts.headers).await?;
    lockout::note_familiar(&core.clock, &core.keys, &mut tx, login, origin).await?;
    step_up::note_login(
        &core.clock,
        &core.keys,
        &mut tx,
        login,
        origin,
        !user.factors().is_empty(),
    )
    .await?;
    let record = Record::new(Class::Auth, "login_success").by(user.id).about(login.id);
    record.from(origin).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    // The login stands even if the master is too busy for this, which the next one tries again.
    let _ = accounts::strengthen(&core, &passwords, &user, request.password).await;
    Ok(Json(tokens))
}

/// Keeps anyone from logging in, or guessing, under another's key. Says whether it was signed.
async fn check_signature(
    verifier: &Verifier,
    parts: &Parts,
    device: Option<&Device>,
) -> Result<bool, ApiError> {
    let core = &*verifier.core;
    let signer = Signer { login: None, device: device.map(|it| (it.id(), it.signing_key)) };
    match signer.check(verifier, parts).await? {
        Some(signed) => {
            // Anyone can make a key, so the limit by device does not bound these nonces.
            core.policy().limits.device_logins.charge(Origin::of(parts)?.source())?;
            signed.spend(verifier).await.map(|()| true)
        }
        None if device.is_some() => signatures::unsigned(core, parts, signer).await.map(|()| false),
        None => Ok(false),
    }
}

/// End the caller's login, with its tokens and sockets. If the request is signed, its device also
/// loses the right to log in by key.
#[utoipa::path(post, path = "/v1/auth/logout", security(("user" = [])),
    responses((status = 204, description = "The login is over")))]
pub(super) async fn logout(
    State(core): State<Arc<Core>>,
    origin: Origin,
    UnmeteredCaller(caller): UnmeteredCaller,
    headers: axum::http::HeaderMap,
) -> Result<StatusCode, ApiError> {
    let mut tx = core.db.write().await?;
    logins::end(&mut tx, caller).await?;
    // A stolen token must not leave an unattended host waiting for a password.
    if let Ok(device) = caller.device()
        && wavry_protocol::signing::HEADERS.iter().any(|name| headers.contains_key(*name))
    {
        devices::allow_key_login(&mut tx, device, false).await?;
    }
    let record = Record::new(Class::Auth, "logout").by(caller.user).about(caller.id);
    record.from(origin).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
