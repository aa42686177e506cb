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
use crate::base::clock::Clock;
use crate::base::db::Tx;

pub(crate) async fn sweep(clock: &Clock, tx: &mut Tx) -> sqlx::Result<()> {
    lockout::sweep(tx, clock.now()).await?;
    sent_codes::sweep(tx, clock.now()).await
}
