//! Starting a new ring for an account whose devices are lost. That takes the password, the
//! mailbox and any second factor, and opens no host that pinned the old ring.

mod complete;
mod mail;
mod request;
mod state;
mod tickets;
mod token;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, FromRef};
use utoipa_axum::routes;

pub(crate) use self::state::Recovery;
pub(crate) use self::tickets::{PastRecovery, list, sweep};
use crate::auth::ring::MAX_BODY;
use crate::auth::signatures::Verifier;
use crate::base::notify::Notifier;
use crate::base::reloadable::Reloadable;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Reloadable<Notifier>: FromRef<S>,
    Arc<Recovery>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(complete::finalise_recovery))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .routes(routes!(request::request_recovery))
        .routes(routes!(complete::approve_recovery))
        .routes(routes!(mail::recovery_page))
}
