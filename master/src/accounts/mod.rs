//! Users: registering, logging in and out, and second factors.

mod caller;
mod login;
mod logins;
pub(crate) mod otp;
mod passwords;
mod refresh;
mod register;
mod settings;
mod totp;
mod users;

use utoipa_axum::routes;

pub(crate) use self::caller::{Caller, Unmetered};
pub(crate) use self::logins::{LoginId, end_all as end_logins, is_live, sweep};
pub(crate) use self::passwords::Passwords;
pub use self::settings::AccountSettings;
pub(crate) use self::users::any;
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(register::register))
        .routes(routes!(login::login))
        .routes(routes!(login::logout))
        .routes(routes!(refresh::refresh))
        .routes(routes!(totp::totp_setup))
        .routes(routes!(totp::totp_enable))
        .routes(routes!(users::profile))
}
