//! Changing an account's device ring. A device that leaves it loses its logins and sessions.

mod append;
mod dismiss;
mod precedence;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, FromRef};
use utoipa_axum::routes;

pub(crate) use self::append::restart;
use crate::auth::ring;
use crate::auth::signatures::Verifier;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(append::extend_ring))
        .layer(DefaultBodyLimit::max(ring::MAX_BODY))
        .routes(routes!(append::cross_removal))
        .routes(routes!(dismiss::dismiss_device))
}
