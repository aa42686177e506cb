//! Adding and removing an authenticator.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::api::{Confirmation, Factor, RecoveryCodes, TotpEnable, TotpSecret, TotpSetup};
use wavry_protocol::random_bytes;
use zeroize::Zeroizing;

use crate::auth::accounts::passwords::Passwords;
use crate::auth::accounts::totp::matching_step;
use crate::auth::accounts::users::User;
use crate::auth::accounts::{factors, proof, recovery_codes};
use crate::auth::logins::Caller;
use crate::auth::otp;
use crate::base::error::ApiError;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;

/// Enabling takes no password, so an abandoned secret must not stay open to guesses.
const SETUP_LIFE: Duration = Duration::from_secs(15 * 60);

/// Make a second factor, which counts once it is enabled. Replacing one needs its current code.
#[utoipa::path(post, path = "/v1/auth/totp/setup", security(("user" = [])),
    request_body = TotpSetup,
    responses((status = 200, description = "The secret for an authenticator", body = TotpSecret)))]
pub(super) async fn totp_setup(
    State(core): State<Arc<Core>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    caller: Caller,
    Body(request): Body<TotpSetup>,
) -> Result<Json<TotpSecret>, ApiError> {
    let confirmation = Confirmation { password: request.password, totp_code: request.totp_code };
    let (User { id: user, email, .. }, mut tx) =
        proof::confirm(&core, &passwords, origin, caller, confirmation).await?;

    let secret = Zeroizing::new(random_bytes::<20>());
    let totp = otp::generator(&*secret, &email)?;
    let otpauth_url = totp.to_url().map_err(ApiError::internal)?.into();
    query("UPDATE users SET totp_pending = $1, totp_setup_at = $2 WHERE id = $3")
        .bind(core.keys.seal(user, &*secret))
        .bind(core.clock.now().as_millis())
        .bind(user.to_string())
        .execute(&mut *tx)
        .await?;
    Record::new(Class::Auth, "totp_setup")
        .by(user)
        .from(origin)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(Json(TotpSecret { secret: totp.secret().to_base32().into(), otpauth_url }))
}

/// Turn the new second factor on, with its first code.
#[utoipa::path(post, path = "/v1/auth/totp/enable", security(("user" = [])),
    request_body = TotpEnable,
    responses((status = 200, description = "Shown this once", body = RecoveryCodes)))]
pub(super) async fn totp_enable(
    State(core): State<Arc<Core>>,
    origin: Origin,
    caller @ Caller { user, .. }: Caller,
    Body(TotpEnable { code }): Body<TotpEnable>,
) -> Result<Json<RecoveryCodes>, ApiError> {
    // By device: this takes no password, so a stolen one could spend the user's allowance.
    core.policy().limits.codes.charge(&core, caller.lockout_key()).await?;
    let mut tx = caller.write(&core).await?;
    let User { totp_pending, totp_setup_at, .. } = User::get(&mut tx, user).await?;
    let pending = totp_pending.filter(|_| core.clock.now() < totp_setup_at + SETUP_LIFE);
    let pending = pending.ok_or_else(|| {
        let detail = "no authenticator was set up in the last 15 minutes; set one up first";
        ApiError::new(409, "totp_not_set_up", detail)
    })?;
    let step = matching_step(&core.clock, &core.keys, user, &pending, &code)?
        .ok_or_else(factors::invalid_code)?;
    query("UPDATE users SET totp_secret = $1, totp_step = $2 WHERE id = $3")
        .bind(pending)
        .bind(step)
        .bind(user.to_string())
        .execute(&mut *tx)
        .await?;
    factors::changed(&mut tx, user).await?;

    let codes = recovery_codes::replace(&mut tx, user).await?;
    Record::new(Class::Auth, "totp_enabled")
        .by(user)
        .from(origin)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(Json(codes))
}

/// Turn the authenticator off. The recovery codes go with the account's last factor.
#[utoipa::path(post, path = "/v1/auth/totp/disable", security(("user" = [])),
    request_body = Confirmation,
    responses((status = 204, description = "Its codes are no longer taken")))]
pub(super) async fn totp_disable(
    State(core): State<Arc<Core>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    caller: Caller,
    Body(confirmation): Body<Confirmation>,
) -> Result<StatusCode, ApiError> {
    let (user, mut tx) = proof::confirm(&core, &passwords, origin, caller, confirmation).await?;
    user.totp_secret.ok_or_else(|| factors::lacks(Factor::Totp))?;
    let disable = query("UPDATE users SET totp_secret = NULL WHERE id = $1");
    disable.bind(user.id.to_string()).execute(&mut *tx).await?;
    factors::changed(&mut tx, user.id).await?;
    Record::new(Class::Auth, "totp_disabled")
        .by(user.id)
        .from(origin)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
