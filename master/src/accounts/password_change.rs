//! Replacing an account's password, or only its hash.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::Secret;
use wavry_protocol::api::ChangePassword;

use super::caller::Recovering;
use super::costs::Costs;
use super::proof::Attempt;
use super::users::User;
use super::{key_login, lockout, logins, passwords};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::http::{Body, Origin, Refusal};

/// Change the password. Every other login ends, and so do the sessions of devices that have none.
#[utoipa::path(post, path = "/v1/auth/password", security(("user" = [])),
    request_body = ChangePassword,
    responses((status = 204, description = "The password is changed")))]
pub(super) async fn change_password(
    State(app): State<Arc<App>>,
    origin: Origin,
    Recovering(caller): Recovering,
    Body(request): Body<ChangePassword>,
) -> Result<StatusCode, Refusal> {
    passwords::check_new(&request.new_password)?;
    let attempt = Attempt::by_caller(&app, origin, caller).await?;
    let weighed = attempt.weigh(&app, request.password).await?;
    let costs = Costs::new(&app.policy().settings.accounts);
    let hash = app.passwords.hash(costs, request.new_password).await?;

    let (user, mut tx) = weighed.settle(&app, request.totp_code).await?;
    // A second factor that waits was set up by whoever knew the old password.
    query(
        "UPDATE users SET password_hash = $1, password_serial = password_serial + 1,
         totp_pending = NULL WHERE id = $2",
    )
    .bind(hash)
    .bind(user.id.to_string())
    .execute(&mut *tx)
    .await?;
    let now = app.clock.now();
    logins::revoke_logged_out(&mut tx, user.id, now).await?;
    let ended = logins::evict(&mut tx, user.id, |id| id != caller.id, now).await?;
    key_login::withdraw_all(&mut tx, user.id, caller.device).await?;
    lockout::forget_addresses(&mut tx, user.id).await?;
    let record = Record::new(Class::Auth, "password_changed").by(user.id).from(origin);
    record.detail(format!("logins_ended={ended}")).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Hashes a password that has just been proved anew, if its hash is weaker than the settings ask.
pub(super) async fn strengthen(app: &App, user: &User, password: Secret) -> Result<(), Refusal> {
    let Some(costs) = Costs::new(&app.policy().settings.accounts).raise(&user.password_hash) else {
        return Ok(());
    };
    let hash = app.passwords.hash(costs, password).await?;
    let mut tx = app.db.write().await?;
    query("UPDATE users SET password_hash = $1 WHERE id = $2 AND password_hash = $3")
        .bind(hash)
        .bind(user.id.to_string())
        .bind(user.password_hash.as_str())
        .execute(&mut *tx)
        .await?;
    Ok(tx.commit().await?)
}
