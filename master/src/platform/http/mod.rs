//! The HTTP side: the listener, TLS, and what all routes share.

mod admission;
mod certificates;
mod endpoint;
mod extract;
mod forwarded;
mod handover;
mod internal;
mod page;
mod peek;
mod position;
mod server;
mod socket;

use utoipa_axum::router::OpenApiRouter;

pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::extract::{Body, ExtendedBody, Params, bearer, read_body};
pub(crate) use self::handover::hand_over;
pub(crate) use self::internal::Principal;
pub(crate) use self::page::{Page, Paging};
pub(crate) use self::peek::{Head, hold, peek_body};
pub(crate) use self::position::Position;
pub(crate) use self::server::{listen, serve};
pub(crate) use self::socket::{Socket, Step, Upgrade};

pub(crate) const MAX_BODY: usize = 16 << 10;

/// Routes together with their description.
pub(crate) type Routes<S> = OpenApiRouter<S>;

/// The router's state. A domain never names it, and reaches the parts that it needs by `FromRef`.
pub(crate) trait RouterState: Clone + Send + Sync + 'static {}
