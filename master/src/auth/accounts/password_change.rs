//! Replacing an account's password, or only its hash.

use sqlx::query;
use wavry_protocol::Secret;
use wavry_protocol::api::ChangePassword;

use super::costs::Costs;
use super::passwords::{self, Passwords};
use super::proof::Attempt;
use super::users::User;
use crate::auth::logins::Caller;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::origin::Origin;

/// Checks the old password and any second factor. Returns the transaction that stores the new one.
pub(crate) async fn replace_password(
    core: &Core,
    passwords: &Passwords,
    origin: Origin,
    caller: Caller,
    request: ChangePassword,
) -> Result<Tx, ApiError> {
    passwords::check_new(&request.new_password)?;
    let attempt = Attempt::by_caller(core, origin, caller).await?;
    let checked = attempt.check_password(core, passwords, request.password).await?;
    let costs = Costs::new(&core.policy().settings.accounts);
    let hash = passwords.hash(costs, request.new_password).await?;

    let (user, mut tx) = checked.finish(core, request.totp_code).await?;
    // A second factor that waits was set up by whoever knew the old password.
    query(
        "UPDATE users SET password_hash = $1, password_serial = password_serial + 1,
         totp_pending = NULL WHERE id = $2",
    )
    .bind(hash)
    .bind(user.id.to_string())
    .execute(&mut *tx)
    .await?;
    Ok(tx)
}

/// Hashes a password that has just been proved anew, if its hash is weaker than the settings ask.
pub(crate) async fn strengthen(
    core: &Core,
    passwords: &Passwords,
    user: &User,
    password: Secret,
) -> Result<(), ApiError> {
    let Some(costs) = Costs::new(&core.policy().settings.accounts).raise(&user.password_hash)
    else {
        return Ok(());
    };
    let hash = passwords.hash(costs, password).await?;
    let mut tx = core.db.write().await?;
    query("UPDATE users SET password_hash = $1 WHERE id = $2 AND password_hash = $3")
        .bind(hash)
        .bind(user.id.to_string())
        .bind(user.password_hash.as_str())
        .execute(&mut *tx)
        .await?;
    Ok(tx.commit().await?)
}
