//! Logging in and out.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use wavry_protocol::api::{Login, Tokens};
use wavry_protocol::{Secret, UserId};

use super::totp::{self, Verdict};
use super::users::User;
use super::{Unmetered, logins};
use crate::app::App;
use crate::audit::{self, Class, Record};
use crate::db::Tx;
use crate::http::{Body, Origin, Refusal};
use crate::switches::{self, Target};
use crate::{devices, names};

/// Log in.
#[utoipa::path(post, path = "/v1/auth/login", request_body = Login,
    responses((status = 200, description = "The login's tokens", body = Tokens)))]
pub(super) async fn login(
    State(app): State<Arc<App>>,
    origin: Origin,
    Body(mut request): Body<Login>,
) -> Result<Json<Tokens>, Refusal> {
    if let Some(device) = &mut request.device {
        device.name = names::device(&device.name)?.to_owned();
    }
    let proof =
        Proof { email: &request.email, password: request.password, code: request.totp_code };
    let (user, mut tx) = proof.check(&app, origin).await?;
    let device = match &request.device {
        Some(device) => Some(devices::remember(&mut tx, user, device, app.clock.now()).await?),
        None => None,
    };
    let (login, tokens) = logins::begin(&app, &mut tx, user, device).await?;
    let record = Record::new(Class::Auth, "login_success").by(user).about(login.id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(tokens))
}

/// End the caller's login, with its tokens and sockets.
#[utoipa::path(post, path = "/v1/auth/logout", security(("user" = [])),
    responses((status = 204, description = "The login is over")))]
pub(super) async fn logout(
    State(app): State<Arc<App>>,
    origin: Origin,
    Unmetered(caller): Unmetered,
) -> Result<StatusCode, Refusal> {
    let mut tx = app.db.write().await?;
    logins::end(&mut tx, caller).await?;
    let record = Record::new(Class::Auth, "logout").by(caller.user).about(caller.id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// What someone offers to show that an account is theirs.
pub(super) struct Proof<'a> {
    pub(super) email: &'a str,
    pub(super) password: Secret,
    pub(super) code: Option<Secret>,
}

impl Proof<'_> {
    /// The account, and the transaction in which the code is spent. A failure is audited.
    pub(super) async fn check(self, app: &App, origin: Origin) -> Result<(UserId, Tx), Refusal> {
        app.policy().limits.auth.charge(app, origin.source()).await?;
        // No account has the empty address, which thus stands for any that is malformed.
        let email = names::email(self.email).unwrap_or_default();
        let user = User::by_email(&mut *app.db.read().await?, &email).await?;
        let stored = user.as_ref().map(|user| user.password_hash.as_str());
        let password_matches = app.passwords.verify(self.password, stored).await?;

        let mut tx = app.db.write().await?;
        let wrong = || Refusal::new(401, "invalid_credentials", "the email or password is wrong");
        let (reason, refusal) = match &user {
            None => ("user_not_found", wrong()),
            Some(_) if !password_matches => ("invalid_password", wrong()),
            Some(user)
                if let Err(refusal) =
                    switches::check_ban(&mut tx, Target::User(user.id), app.clock.now()).await =>
            {
                ("account_banned", refusal)
            }
            Some(user) => match totp::spend(app, &mut tx, user.id, self.code.as_ref()).await? {
                Verdict::Passed => {
                    app.metrics.auth_attempt(true);
                    return Ok((user.id, tx));
                }
                Verdict::Failed(refusal) => (refusal.code(), refusal),
            },
        };
        app.metrics.auth_attempt(false);
        let email = audit::pseudonym(app, &mut tx, app.clock.now(), &email).await?;
        let mut record = Record::new(Class::Auth, "login_failure").about(email).detail(reason);
        if let Some(user) = user {
            record = record.by(user.id);
        }
        record.from(origin).write(app, &mut tx).await?;
        tx.commit().await?;
        Err(refusal)
    }
}
