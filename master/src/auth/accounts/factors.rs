//! An account's second factors taken together. A code of any one of them will do.

use sqlx::{AnyConnection, query};
use wavry_protocol::api::{Channel, Factor};
use wavry_protocol::{Secret, UserId};

use super::reserve::or_reserve;
use super::sent_codes::{self, Purpose, Slot};
use super::users::User;
use super::{recovery_codes, totp};
use crate::auth::logins::Caller;
use crate::auth::otp::normalise;
use crate::base::clock::Clock;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::LoginId;
use crate::platform::core::Core;
use crate::platform::keys::Keys;

pub(super) enum Verdict {
    /// The code was good, or the account needs none.
    Passed,
    Failed(ApiError),
}

/// Checks a code from `holder`, who is `None` when logging in, and uses it up.
pub(super) async fn spend(
    core: &Core,
    tx: &mut Tx,
    user: &User,
    holder: Option<Caller>,
    code: Option<&Secret>,
) -> Result<Verdict, ApiError> {
    let factors = user.factors();
    if factors.is_empty() {
        return Ok(Verdict::Passed);
    }
    let Some(code) = code.map(normalise).filter(|code| !code.expose().is_empty()) else {
        let detail = format!(
            "this account needs a code from its second factor ({}), or a recovery code",
            name_factors(&factors)
        );
        return Ok(Verdict::Failed(ApiError::new(401, "totp_required", detail)));
    };
    // By user, since someone who has the password could guess from many addresses.
    let limits = &core.policy().limits;
    let charged = limits.codes.charge(core, user.id).await;
    if let Err(error) = or_reserve(charged, limits, tx, holder, "code").await? {
        return Ok(Verdict::Failed(error));
    }
    let slot =
        Slot { user: user.id, holder: holder.map(|login| login.id), purpose: Purpose::Proof };
    let passed = totp::spend(&core.clock, &core.keys, tx, user, &code).await?
        || recovery_codes::spend(&core.audit, tx, user.id, &code).await?
        || sent_codes::spend(&core.clock, &core.keys, tx, slot, &code).await?.is_some();
    Ok(if passed { Verdict::Passed } else { Verdict::Failed(invalid_code()) })
}

/// Follows any change to `user`'s factors. What was sent or set up before rests on the old ones,
/// and recovery codes go with the last.
pub(super) async fn changed(tx: &mut Tx, user: UserId) -> Result<(), ApiError> {
    for statement in [
        "UPDATE users SET totp_pending = NULL WHERE id = $1",
        "DELETE FROM sent_codes WHERE user_id = $1",
    ] {
        query(statement).bind(user.to_string()).execute(&mut **tx).await?;
    }
    if factors_of(tx, user).await?.is_empty() {
        recovery_codes::forget(tx, user).await?;
    }
    Ok(())
}

pub(crate) async fn factors_of(
    db: &mut AnyConnection,
    user: UserId,
) -> Result<Vec<Factor>, ApiError> {
    Ok(User::get(db, user).await?.factors())
}

/// As in `totp or email`.
pub(crate) fn name_factors(factors: &[Factor]) -> String {
    factors.iter().map(Factor::to_string).collect::<Vec<_>>().join(" or ")
}

pub(super) fn invalid_code() -> ApiError {
    ApiError::new(401, "invalid_totp", "the code is wrong, too old or used; try a new one")
}

pub(crate) fn no_factor() -> ApiError {
    ApiError::new(409, "totp_not_enabled", "this account has no second factor")
}

pub(super) fn lacks(factor: Factor) -> ApiError {
    ApiError::new(
        409,
        "totp_not_enabled",
        format!("{factor} is not one of this account's second factors"),
    )
}

/// Makes `channel` a factor, if `code` is the one that `holder` had sent to it.
pub(super) async fn enrol(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    user: UserId,
    holder: Option<LoginId>,
    channel: Channel,
    code: Option<&Secret>,
) -> sqlx::Result<Verdict> {
    let slot = Slot { user, holder, purpose: Purpose::Enrolment(channel) };
    let code = code.map_or_else(|| "".into(), normalise);
    let Some(spent) = sent_codes::spend(clock, keys, tx, slot, &code).await? else {
        return Ok(Verdict::Failed(invalid_code()));
    };
    let update = match channel {
        Channel::Email => query("UPDATE users SET email_factor = 1 WHERE id = $1"),
        Channel::Sms => query("UPDATE users SET phone = $1 WHERE id = $2").bind(spent.sealed_phone),
    };
    update.bind(user.to_string()).execute(&mut **tx).await?;
    Ok(Verdict::Passed)
}
