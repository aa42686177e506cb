//! The routes on accounts.

mod channels;
mod directory;
mod recovery_codes;
mod register;
mod totp;

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRef, State};
use utoipa_axum::routes;
use wavry_protocol::api::Profile;

use super::passwords::Passwords;
use super::users::User;
use crate::auth::logins::PriorityReader;
use crate::auth::signatures::Verifier;
use crate::base::error::ApiError;
use crate::base::notify::Notifier;
use crate::base::reloadable::Reloadable;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Arc<Passwords>: FromRef<S>,
    Reloadable<Notifier>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(register::register))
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
        .routes(routes!(directory::list_users))
        .routes(routes!(directory::show_user))
        .routes(routes!(profile))
}

/// The caller's account.
#[utoipa::path(get, path = "/v1/me", security(("user" = [])),
    responses((status = 200, description = "The account", body = Profile)))]
async fn profile(
    State(core): State<Arc<Core>>,
    PriorityReader(caller): PriorityReader,
) -> Result<Json<Profile>, ApiError> {
    Ok(Json(User::get(&mut *core.db.read().await?, caller.user).await?.profile()))
}
