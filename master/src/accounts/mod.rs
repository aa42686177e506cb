//! Users: registering, logging in and out, second factors, lockout, and their rights over their data.

mod agent;
mod backoff;
mod caller;
mod channels;
pub(crate) mod copies;
mod costs;
mod directory;
mod factors;
mod glance;
pub(crate) mod history;
pub(crate) mod key_login;
mod lockout;
mod login;
mod logins;
pub(crate) mod otp;
mod own_logins;
mod password_change;
mod passwords;
mod privacy;
mod proof;
mod recovery_codes;
mod refresh;
mod register;
mod reserve;
mod sent_codes;
mod settings;
mod totp;
mod users;

use utoipa_axum::routes;

pub(crate) use self::caller::{Caller, Preparing, Recovering, Unmetered};
pub(crate) use self::factors::{name as name_factors, no_factor, of as factors_of};
pub(crate) use self::glance::Glance;
pub(crate) use self::logins::{
    LoginId, end_all as end_logins, evict as evict_logins, exists as is_live, over as login_over,
};
pub(crate) use self::passwords::Passwords;
pub(crate) use self::proof::prove_factor;
pub use self::settings::AccountSettings;
pub(crate) use self::users::any;
use crate::app::App;
use crate::db::Tx;
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(register::register))
        .routes(routes!(login::login))
        .routes(routes!(key_login::login_challenge))
        .routes(routes!(key_login::key_login))
        .routes(routes!(login::logout))
        .routes(routes!(refresh::refresh))
        .routes(routes!(totp::totp_setup))
        .routes(routes!(totp::totp_enable))
        .routes(routes!(totp::totp_disable))
        .routes(routes!(recovery_codes::replace_recovery_codes))
        .routes(routes!(recovery_codes::confirm_recovery_codes))
        .routes(routes!(channels::channel_setup))
        .routes(routes!(channels::channel_enable))
        .routes(routes!(channels::channel_disable))
        .routes(routes!(channels::send_code))
        .routes(routes!(channels::send_login_code))
        .routes(routes!(password_change::change_password))
        .routes(routes!(users::profile, privacy::delete_account))
        .routes(routes!(privacy::erase_account))
        .routes(routes!(privacy::export_account))
        .routes(routes!(history::list_sessions))
        .routes(routes!(own_logins::list_logins))
        .routes(routes!(own_logins::end_login))
        .routes(routes!(directory::list_users))
        .routes(routes!(directory::show_user))
        .routes(routes!(directory::reset_devices))
}

pub(crate) async fn sweep(app: &App, tx: &mut Tx) -> sqlx::Result<()> {
    logins::sweep(tx, app.clock.now()).await?;
    lockout::sweep(tx, app.clock.now()).await?;
    sent_codes::sweep(tx, app.clock.now()).await?;
    history::sweep(app, tx).await
}
