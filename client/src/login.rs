//! Getting a login: by password, by the device's key, or by refreshing the one before.

use std::time::Duration;

use wavry_link::{Link, LinkError};
use wavry_protocol::api::{self, Challenge, Deployment, KeyLogin, Refresh, Tokens};
use wavry_protocol::signing::{Proof, Scope, key_login_message};
use wavry_protocol::{LoginId, Secret};
use wavry_service::wall_clock;

use crate::home::{SavedAccount, SavedLogin};
use crate::{Device, Error};

/// What a person types to log in.
#[derive(Debug, Clone)]
pub struct Credentials {
    pub(crate) email: String,
    pub(crate) password: Secret,
    totp_code: Option<Secret>,
}

impl Credentials {
    /// An email address and a password.
    pub fn new(email: &str, password: impl Into<Secret>) -> Self {
        Self { email: email.to_owned(), password: password.into(), totp_code: None }
    }

    /// Adds the second factor's code, for when logging in fails with `totp_required`.
    pub fn with_totp_code(self, code: impl Into<Secret>) -> Self {
        Self { totp_code: Some(code.into()), ..self }
    }
}

pub(crate) async fn deployment(link: &Link) -> Result<Deployment, LinkError> {
    link.get("/v1/auth/deployment").send().await
}

pub(crate) async fn by_password(
    link: &Link,
    device: &Device,
    Credentials { email, password, totp_code }: Credentials,
) -> Result<(SavedAccount, SavedLogin), Error> {
    let Deployment { deployment_id, time } = deployment(link).await?;
    let introduction = api::Device {
        name: device.name.clone(),
        noise_key: device.noise_secret.public_key(),
        signing_key: device.signing_key.public_key(),
    };
    let body = api::Login { email: email.clone(), password, totp_code, device: Some(introduction) };
    let scope = Scope { deployment: deployment_id, login: None };
    let request = (link.post("/v1/auth/login").json(&body))
        .signed(|call| Some(Proof::sign(&device.signing_key, device.id(), scope, call, time)));
    let tokens: Tokens = request.send().await?;
    let account = SavedAccount {
        master: link.url().clone(),
        deployment_id,
        email,
        user_id: tokens.user_id,
        device_id: device.id(),
        logged_out: false,
    };
    Ok((account, saved(link, tokens)))
}

/// Fails with [`Error::NotLoggedIn`] if only the password will do.
pub(crate) async fn by_key(
    link: &Link,
    device: &Device,
    account: &SavedAccount,
) -> Result<SavedLogin, Error> {
    by_key_after(None, link, device, account).await
}

/// As [`by_key`], naming the login that this program has lost, by which the master notices copies.
pub(crate) async fn by_key_after(
    previous: Option<LoginId>,
    link: &Link,
    device: &Device,
    account: &SavedAccount,
) -> Result<SavedLogin, Error> {
    let mut outcome = answer_challenge(previous, link, device, account).await;
    // The machine may have slept between the two requests.
    if outcome.as_ref().is_err_and(|error| error.code() == Some("invalid_challenge")) {
        outcome = answer_challenge(previous, link, device, account).await;
    }
    match outcome {
        // The signature does not fit where a master was set up anew under the same URL.
        Err(error) if matches!(error.code(), Some("password_required" | "signature_invalid")) => {
            Err(Error::NotLoggedIn)
        }
        outcome => Ok(saved(link, outcome?)),
    }
}

async fn answer_challenge(
    previous: Option<LoginId>,
    link: &Link,
    device: &Device,
    &SavedAccount { deployment_id, user_id, .. }: &SavedAccount,
) -> Result<Tokens, LinkError> {
    let Challenge { challenge, .. } = link.post("/v1/auth/challenge").send().await?;
    let message = key_login_message(deployment_id, user_id, device.id(), &challenge);
    let request = KeyLogin {
        user_id,
        signing_key: device.signing_key.public_key(),
        noise_key: device.noise_secret.public_key(),
        challenge,
        signature: device.signing_key.sign(message.as_bytes()),
    };
    let query = previous.map(|id| format!("?previous={id}")).unwrap_or_default();
    link.post(&format!("/v1/auth/key-login{query}")).json(&request).send().await
}

/// `None` if the login is over.
pub(crate) async fn refresh(link: &Link, login: &SavedLogin) -> Result<Option<SavedLogin>, Error> {
    let request = Refresh { refresh_token: login.refresh_token.clone() };
    match link.post("/v1/auth/refresh").json(&request).send().await {
        Err(error) if error.status() == Some(401) && !error.is_temporary() => Ok(None),
        // Neighbours at the same address can turn that refusal into this one.
        Err(error) if error.code() == Some("rate_limited") => Ok(None),
        outcome => Ok(Some(saved(link, outcome?))),
    }
}

fn saved(link: &Link, tokens: Tokens) -> SavedLogin {
    SavedLogin {
        master: link.url().clone(),
        user_id: tokens.user_id,
        login_id: tokens.login_id,
        access_token: tokens.access_token,
        refresh_token: tokens.refresh_token,
        refresh_at: wall_clock() + Duration::from_secs(tokens.expires_in / 10 * 9),
    }
}
