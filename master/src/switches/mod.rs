//! Kill switches: bans, relay mode and the lockdown. Each is a row that every request reads, so it
//! outlasts a crash and holds on every replica from the moment that it commits.

mod bans;
mod modes;

use utoipa_axum::routes;

pub(crate) use self::bans::{Target, check_ban, is_banned, sweep};
pub(crate) use self::modes::{Thrown, check_leasing, check_lockdown, lock_down, outlasts_lockdown};
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(bans::create_ban, bans::list_bans))
        .routes(routes!(bans::lift_ban))
        .routes(routes!(modes::show_config, modes::set_config))
        .routes(routes!(modes::set_lockdown))
}
