//! Who may reach a host: its own account, and the users with whom its name is shared.

mod access;
mod change;
mod listing;

use utoipa_axum::routes;

pub(crate) use self::access::{find_host, not_shared};
pub(crate) use self::change::withdraw_all;
pub(crate) use self::listing::{given, received};
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(change::share_host, change::end_share, listing::list_shares))
        .routes(routes!(change::withdraw_share))
        .routes(routes!(listing::list_hosts))
}
