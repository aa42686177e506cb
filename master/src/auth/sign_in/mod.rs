//! Logging in, with the password or a device's key, and logging out.

mod key;
mod password;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

use crate::auth::accounts::Passwords;
use crate::auth::signatures::Verifier;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Arc<Passwords>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(password::login))
        .routes(routes!(password::logout))
        .routes(routes!(key::login_challenge))
        .routes(routes!(key::key_login))
}
