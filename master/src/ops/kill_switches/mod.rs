//! The admins' routes that set the kill switches: bans, relay mode and the lockdown.

mod bans;
mod modes;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

pub(crate) use self::bans::sweep;
pub(crate) use self::modes::lock_down;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(bans::create_ban, bans::list_bans))
        .routes(routes!(bans::lift_ban))
        .routes(routes!(modes::show_config, modes::set_config))
        .routes(routes!(modes::set_lockdown))
}
