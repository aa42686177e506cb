//! The devices' WebSocket, on which hosts take names and answer offers.

mod hosts;
mod offer;
mod socket;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

pub(crate) use self::hosts::Host;
pub(crate) use self::offer::ask;
use crate::auth::signatures::Verifier;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new().routes(routes!(socket::device_socket))
}
