//! The devices' WebSocket, on which hosts take names and answer offers.

mod hosts;
mod offer;
mod socket;

use utoipa_axum::routes;
use uuid::Uuid;

pub(crate) use self::hosts::Host;
pub(crate) use self::offer::ask;
use crate::http::Routes;

pub(crate) type SocketId = Uuid;

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(socket::device_socket))
}
