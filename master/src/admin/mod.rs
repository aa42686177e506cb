//! Admins, who are not users. Each has a name, a role and tokens, and may have a second factor.

mod caller;
mod local;
mod roster;
mod second_factor;
mod sessions;
mod settings;
mod terms;
mod tokens;

use sqlx::query;
use utoipa_axum::routes;
use wavry_protocol::Timestamp;

pub(crate) use self::caller::Admin;
pub(crate) use self::local::{FIRST_NAME, TOKEN_FILE, make_first, recover, warn_of_expiry};
pub use self::settings::AdminSettings;
pub(crate) use self::terms::Terms;
use crate::db::Tx;
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(roster::show_myself))
        .routes(routes!(roster::list_admins, roster::add_admin))
        .routes(routes!(roster::remove_admin))
        .routes(routes!(roster::set_role))
        .routes(routes!(tokens::list_admin_tokens))
        .routes(routes!(tokens::revoke_admin_token))
        .routes(routes!(tokens::create_own_token))
        .routes(routes!(tokens::revoke_own_token))
        .routes(routes!(sessions::open_admin_session, sessions::close_admin_session))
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
