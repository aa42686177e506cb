//! Admins, who are not users. Each has a name, a role and tokens, and may have a second factor.

mod caller;
mod directory;
mod local;
mod role;
mod second_factor;
mod sessions;
mod terms;
mod tokens;

use std::sync::Arc;

use axum::extract::FromRef;
use sqlx::query;
use utoipa_axum::routes;
use wavry_protocol::Timestamp;

pub(crate) use self::caller::Admin;
pub(crate) use self::local::{FIRST_NAME, TOKEN_FILE, make_first, recover, warn_of_expiry};
pub(crate) use self::terms::Terms;
use crate::base::db::Tx;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(directory::show_myself))
        .routes(routes!(directory::list_admins, directory::add_admin))
        .routes(routes!(directory::remove_admin))
        .routes(routes!(directory::set_role))
        .routes(routes!(tokens::list_admin_tokens))
        .routes(routes!(tokens::revoke_admin_token))
        .routes(routes!(tokens::create_own_token))
        .routes(routes!(tokens::revoke_own_token))
        .routes(routes!(second_factor::open_admin_session, sessions::close_admin_session))
        .routes(routes!(second_factor::set_up_admin_totp))
        .routes(routes!(second_factor::enable_admin_totp))
        .routes(routes!(second_factor::disable_admin_totp))
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    for expired in [
        "DELETE FROM admin_sessions WHERE expires_at <= $1",
        "DELETE FROM admin_tokens WHERE expires_at <= $1",
    ] {
        query(expired).bind(now.as_millis()).execute(&mut **tx).await?;
    }
    Ok(())
}
