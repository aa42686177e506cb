//! Asking a user who is logged in for the second factor again, when a request is risky.

mod gate;
mod profile;
mod proof;
mod risk;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

pub(crate) use self::gate::{Operation, guard, is_routine};
pub(crate) use self::profile::note_recovery;
pub(crate) use self::proof::note_login;
use crate::auth::signatures::Verifier;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new().routes(routes!(proof::step_up))
}
