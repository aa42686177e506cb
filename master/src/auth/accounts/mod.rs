//! Users: their passwords, their second factors, and the lockout that slows down guessing.

mod backoff;
mod costs;
mod factors;
pub(crate) mod lockout;
mod password_change;
mod passwords;
mod proof;
pub(crate) mod recovery_codes;
mod reserve;
mod routes;
mod sent_codes;
mod totp;
mod users;

pub(crate) use self::factors::{factors_of, name_factors, no_factor};
pub(crate) use self::password_change::{replace_password, strengthen};
pub(crate) use self::passwords::Passwords;
pub(crate) use self::proof::{Attempt, confirm, prove_factor};
pub(super) use self::routes::routes;
pub(crate) use self::users::{User, any, exists, unknown_user};
use crate::base::db::Tx;
use crate::platform::core::Core;

pub(crate) async fn sweep(core: &Core, tx: &mut Tx) -> sqlx::Result<()> {
    lockout::sweep(tx, core.clock.now()).await?;
    sent_codes::sweep(tx, core.clock.now()).await
}
