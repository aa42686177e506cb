//! The way to a relay in this process, through the master's own port.
//!
//! It carries the relay's protocol and is no part of the API. So it stands outside the API's
//! layers and description: it reads no token and no database, and a lockdown passes it by.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::any;
use wavry_link::tcp::{PATH, Stream};

use crate::base::error::ApiError;
use crate::base::reloadable::Reloadable;
use crate::platform::core::Core;
use crate::platform::http;
use crate::platform::origin::Origin;

type Accept = Arc<dyn Fn(IpAddr, Box<dyn Stream>) + Send + Sync>;

#[derive(Clone)]
pub(super) struct OwnRelay {
    core: Arc<Core>,
    accept: Reloadable<Option<Accept>>,
}

impl OwnRelay {
    pub(super) fn new(core: Arc<Core>) -> Self {
        Self { core, accept: Reloadable::new(None) }
    }

    pub(super) fn set(&self, accept: Accept) {
        self.accept.set(Some(accept));
    }

    pub(super) fn mount(&self, others: Router) -> Router {
        Router::new().route(PATH, any(serve)).with_state(self.clone()).merge(others)
    }
}

async fn serve(
    State(OwnRelay { core, accept }): State<OwnRelay>,
    mut request: Request,
) -> Result<Response, ApiError> {
    Origin::attach(&mut request, &core.policy().settings)?;
    let (request, _) = request.into_parts();
    let origin = Origin::of(&request)?;
    let outcome = match Option::clone(&accept.get()) {
        Some(accept) => {
            http::hand_over(&core, request, move |stream| accept(origin.ip(), stream)).await
        }
        None => Err(ApiError::new(404, "not_found", "this master serves no relay on its own port")),
    };
    outcome.map_err(|error| {
        core.policy().limits.unauthenticated.charge_failure(origin.source(), error)
    })
}
