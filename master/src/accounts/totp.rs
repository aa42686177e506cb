//! The second factor: RFC 6238 codes, and recovery codes that stand in for them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::api::{Confirmation, RecoveryCodes, TotpEnable, TotpSecret, TotpSetup};
use wavry_protocol::{Secret, UserId, random_bytes};
use zeroize::Zeroizing;

use super::otp::{self, normalise};
use super::users::User;
use super::{Caller, proof};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::db::Tx;
use crate::http::{Body, Origin, Refusal};
use crate::keys::digest;

const RECOVERY_CODES: usize = 10;

/// Make a second factor, which counts once it is enabled. Replacing one needs its current code.
#[utoipa::path(post, path = "/v1/auth/totp/setup", security(("user" = [])),
    request_body = TotpSetup,
    responses((status = 200, description = "The secret for an authenticator", body = TotpSecret)))]
pub(super) async fn totp_setup(
    State(app): State<Arc<App>>,
    origin: Origin,
    caller: Caller,
    Body(request): Body<TotpSetup>,
) -> Result<Json<TotpSecret>, Refusal> {
    let confirmation = Confirmation { password: request.password, totp_code: request.totp_code };
    let (User { id: user, email, .. }, mut tx) =
        proof::confirm(&app, origin, caller, confirmation).await?;

    let secret = Zeroizing::new(random_bytes::<20>());
    let totp = otp::generator(&*secret, &email)?;
    let otpauth_url = totp.to_url().map_err(Refusal::internal)?.into();
    query("UPDATE users SET totp_pending = $1 WHERE id = $2")
        .bind(app.keys.seal(user, &*secret))
        .bind(user.to_string())
        .execute(&mut *tx)
        .await?;
    Record::new(Class::Auth, "totp_setup").by(user).from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(TotpSecret { secret: totp.secret().to_base32().into(), otpauth_url }))
}

/// Turn the new second factor on, with its first code.
#[utoipa::path(post, path = "/v1/auth/totp/enable", security(("user" = [])),
    request_body = TotpEnable,
    responses((status = 200, description = "Shown this once", body = RecoveryCodes)))]
pub(super) async fn totp_enable(
    State(app): State<Arc<App>>,
    origin: Origin,
    Caller { id: login, user, .. }: Caller,
    Body(TotpEnable { code }): Body<TotpEnable>,
) -> Result<Json<RecoveryCodes>, Refusal> {
    // By login: this takes no password, so a stolen token could spend the user's allowance.
    app.policy().limits.codes.charge(&app, login).await?;
    let mut tx = app.db.write().await?;
    let pending = User::get(&mut tx, user).await?.totp_pending.ok_or_else(|| {
        Refusal::new(409, "totp_not_set_up", "call /v1/auth/totp/setup before enabling")
    })?;
    let step = matching_step(&app, user, &pending, &code)?.ok_or_else(invalid_code)?;
    query("UPDATE users SET totp_secret = $1, totp_pending = NULL, totp_step = $2 WHERE id = $3")
        .bind(pending)
        .bind(step)
        .bind(user.to_string())
        .execute(&mut *tx)
        .await?;

    let codes = new_recovery_codes(&mut tx, user).await?;
    Record::new(Class::Auth, "totp_enabled").by(user).from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(codes))
}

/// Turn the second factor off, with its current code.
#[utoipa::path(post, path = "/v1/auth/totp/disable", security(("user" = [])),
    request_body = Confirmation,
    responses((status = 204, description = "The password alone logs in")))]
pub(super) async fn totp_disable(
    State(app): State<Arc<App>>,
    origin: Origin,
    caller: Caller,
    Body(confirmation): Body<Confirmation>,
) -> Result<StatusCode, Refusal> {
    let (user, mut tx) = proof::confirm(&app, origin, caller, confirmation).await?;
    user.totp_secret.ok_or_else(not_enabled)?;
    for statement in [
        "UPDATE users SET totp_secret = NULL, totp_pending = NULL WHERE id = $1",
        "DELETE FROM recovery_codes WHERE user_id = $1",
    ] {
        query(statement).bind(user.id.to_string()).execute(&mut *tx).await?;
    }
    Record::new(Class::Auth, "totp_disabled").by(user.id).from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Get new recovery codes, with the second factor's current code. The old ones stop working.
#[utoipa::path(post, path = "/v1/auth/totp/recovery-codes", security(("user" = [])),
    request_body = Confirmation,
    responses((status = 200, description = "Shown this once", body = RecoveryCodes)))]
pub(super) async fn replace_recovery_codes(
    State(app): State<Arc<App>>,
    origin: Origin,
    caller: Caller,
    Body(confirmation): Body<Confirmation>,
) -> Result<Json<RecoveryCodes>, Refusal> {
    let (user, mut tx) = proof::confirm(&app, origin, caller, confirmation).await?;
    user.totp_secret.ok_or_else(not_enabled)?;
    let codes = new_recovery_codes(&mut tx, user.id).await?;
    let record = Record::new(Class::Auth, "recovery_codes_replaced").by(user.id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(codes))
}

async fn new_recovery_codes(tx: &mut Tx, user: UserId) -> sqlx::Result<RecoveryCodes> {
    let old = query("DELETE FROM recovery_codes WHERE user_id = $1").bind(user.to_string());
    old.execute(&mut **tx).await?;
    let recovery_codes: Vec<_> = (0..RECOVERY_CODES).map(|_| recovery_code()).collect();
    for code in &recovery_codes {
        query("INSERT INTO recovery_codes (user_id, digest) VALUES ($1, $2)")
            .bind(user.to_string())
            .bind(digest(normalise(code).expose()))
            .execute(&mut **tx)
            .await?;
    }
    Ok(RecoveryCodes { recovery_codes })
}

pub(super) enum Verdict {
    /// The code was good, or the account needs none.
    Passed,
    Failed(Refusal),
}

/// Checks a code and uses it up. One statement does both, so of two racers only one passes.
pub(super) async fn spend(
    app: &App,
    tx: &mut Tx,
    user: &User,
    code: Option<&Secret>,
) -> Result<Verdict, Refusal> {
    let (user, Some(sealed)) = (user.id, &user.totp_secret) else {
        return Ok(Verdict::Passed);
    };
    let Some(code) = code.map(normalise).filter(|code| !code.expose().is_empty()) else {
        let detail = "this account needs the code from its authenticator, or a recovery code";
        return Ok(Verdict::Failed(Refusal::new(401, "totp_required", detail)));
    };
    // By user, since someone who has the password could guess from many addresses.
    if let Err(refusal) = app.policy().limits.codes.charge(app, user).await {
        return Ok(Verdict::Failed(refusal));
    }
    let step = matching_step(app, user, sealed, &code)?;
    let spend = match step {
        Some(step) => {
            query("UPDATE users SET totp_step = $1 WHERE totp_step < $1 AND id = $2").bind(step)
        }
        None => query("DELETE FROM recovery_codes WHERE digest = $1 AND user_id = $2")
            .bind(digest(code.expose())),
    };
    if spend.bind(user.to_string()).execute(&mut **tx).await?.rows_affected() == 0 {
        return Ok(Verdict::Failed(invalid_code()));
    }
    if step.is_none() {
        Record::new(Class::Auth, "recovery_code_used").by(user).write(app, tx).await?;
    }
    Ok(Verdict::Passed)
}

/// The 30-second step whose code this is, if that is the present one or a neighbour.
fn matching_step(
    app: &App,
    user: UserId,
    sealed: &str,
    code: &Secret,
) -> Result<Option<i64>, Refusal> {
    let secret = app.keys.unseal(user, sealed);
    let secret = secret.ok_or_else(|| Refusal::internal("a TOTP secret does not decrypt"))?;
    otp::matching_step(&secret, code, app.clock.now())
}

/// 96 random bits, in groups that are easy to copy by hand.
fn recovery_code() -> Secret {
    [(); 6].map(|()| hex::encode(random_bytes::<2>())).join("-").into()
}

fn invalid_code() -> Refusal {
    Refusal::new(401, "invalid_totp", "the code is wrong or has been used; wait for the next one")
}

fn not_enabled() -> Refusal {
    Refusal::new(409, "totp_not_enabled", "this account has no second factor")
}
