//! Checking an authenticator's code.

use sqlx::query;
use wavry_protocol::{Secret, UserId};

use super::users::User;
use crate::auth::otp;
use crate::base::clock::Clock;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::platform::keys::Keys;

/// Uses up `code`, if it is the authenticator's. One statement checks that it is unused and marks
/// it, so of two racers only one passes.
pub(super) async fn spend(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    user: &User,
    code: &Secret,
) -> Result<bool, ApiError> {
    let Some(sealed) = &user.totp_secret else { return Ok(false) };
    let Some(step) = matching_step(clock, keys, user.id, sealed, code)? else { return Ok(false) };
    let spend = query("UPDATE users SET totp_step = $1 WHERE totp_step < $1 AND id = $2");
    Ok(spend.bind(step).bind(user.id.to_string()).execute(&mut **tx).await?.rows_affected() == 1)
}

/// The 30-second step whose code this is, if that is the present one or a neighbour.
pub(super) fn matching_step(
    clock: &Clock,
    keys: &Keys,
    user: UserId,
    sealed: &str,
    code: &Secret,
) -> Result<Option<i64>, ApiError> {
    let secret = keys.unseal(user, sealed);
    let secret = secret.ok_or_else(|| ApiError::internal("a TOTP secret does not decrypt"))?;
    otp::matching_step(&secret, code, clock.now())
}
