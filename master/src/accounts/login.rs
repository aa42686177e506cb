//! Logging in and out.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::request::Parts;

use wavry_protocol::api::{Device, Login, Tokens};

use super::lockout::{self, Via};
use super::proof::Attempt;
use super::{Unmetered, agent, key_login, logins, password_change};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::http::{Body, Head, Origin, Refusal};
use crate::signatures::{self, Signer};
use crate::{devices, names, ring};

/// Log in. A device that is named must sign the request, and its earlier login ends.
#[utoipa::path(post, path = "/v1/auth/login", request_body = Login,
    responses((status = 200, description = "The login's tokens", body = Tokens)))]
pub(super) async fn login(
    State(app): State<Arc<App>>,
    origin: Origin,
    Head(parts): Head,
    Body(mut request): Body<Login>,
) -> Result<Json<Tokens>, Refusal> {
    if let Some(device) = &mut request.device {
        device.name = names::device(&device.name)?.to_owned();
    }
    let is_signed = check_signature(&app, &parts, request.device.as_ref()).await?;
    let claimed = request.device.as_ref().map(Device::id);
    let via = claimed.map_or(Via::Nothing, Via::Device);
    let attempt = Attempt::by_email(&app, origin, &request.email, via).await?;
    let weighed = attempt.weigh(&app, request.password.clone()).await?;
    let (user, mut tx) = weighed.settle(&app, request.totp_code).await?;
    let device = match &request.device {
        Some(device) => Some(devices::remember(&mut tx, user.id, device, app.clock.now()).await?),
        None => None,
    };
    // However lax the setting, the password alone must not pass for a member of the ring.
    if !is_signed
        && device.is_some()
        && !ring::is_outside(&mut tx, user.id, device).await?
        && ring::is_outside(&mut tx, user.id, None).await?
    {
        return Err(signatures::required());
    }
    let (login, tokens) = logins::begin(&app, &mut tx, user.id, device).await?;
    if let Ok(device) = login.device() {
        key_login::allow(&mut tx, device, true).await?;
    }
    agent::bind(&app, &mut tx, login.id, &parts.headers).await?;
    lockout::welcome(&app, &mut tx, login, origin).await?;
    crate::step_up::note_login(&app, &mut tx, login, origin, !user.factors().is_empty()).await?;
    let record = Record::new(Class::Auth, "login_success").by(user.id).about(login.id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    // The login stands even if the master is too busy for this, which the next one tries again.
    let _ = password_change::strengthen(&app, &user, request.password).await;
    Ok(Json(tokens))
}

/// Keeps anyone from logging in, or guessing, under another's key. Says whether it was signed.
async fn check_signature(
    app: &App,
    parts: &Parts,
    device: Option<&Device>,
) -> Result<bool, Refusal> {
    let signer = Signer { login: None, device: device.map(|it| (it.id(), it.signing_key)) };
    match signer.check(app, parts).await? {
        Some(signed) => {
            // Anyone can make a key, so the limit by device does not bound these nonces.
            app.policy().limits.device_logins.charge(Origin::of(parts)?.source())?;
            signed.spend(app).await.map(|()| true)
        }
        None if device.is_some() => signatures::unsigned(app, parts, signer).await.map(|()| false),
        None => Ok(false),
    }
}

/// End the caller's login, with its tokens and sockets. If the request is signed, its device also
/// loses the right to log in by key.
#[utoipa::path(post, path = "/v1/auth/logout", security(("user" = [])),
    responses((status = 204, description = "The login is over")))]
pub(super) async fn logout(
    State(app): State<Arc<App>>,
    origin: Origin,
    Unmetered(caller): Unmetered,
    headers: axum::http::HeaderMap,
) -> Result<StatusCode, Refusal> {
    let mut tx = app.db.write().await?;
    logins::end(&mut tx, caller).await?;
    // A stolen token must not leave an unattended host waiting for a password.
    if let Ok(device) = caller.device()
        && wavry_protocol::signing::HEADERS.iter().any(|name| headers.contains_key(*name))
    {
        key_login::allow(&mut tx, device, false).await?;
    }
    let record = Record::new(Class::Auth, "logout").by(caller.user).about(caller.id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
