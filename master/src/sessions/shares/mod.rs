//! Who may reach a host: its own account, and the users with whom its name is shared.

mod access;
mod change;
mod listing;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

pub(crate) use self::access::{find_host, not_shared};
pub(crate) use self::change::withdraw_all;
pub(crate) use self::listing::{given, received};
use crate::auth::signatures::Verifier;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(change::share_host, change::end_share, listing::list_shares))
        .routes(routes!(change::withdraw_share))
        .routes(routes!(listing::list_hosts))
}
