//! Asking for, renewing and ending the leases that let a session use a relay.

mod allowance;
mod checks;
mod end;
mod issue;
mod listing;
mod moving;
mod pending;
mod renew;
mod request;
mod transport;
mod volunteers;

use std::sync::Arc;

use axum::extract::{FromRef, FromRequestParts, Path};
use axum::http::request::Parts;
use utoipa_axum::routes;
use wavry_protocol::Jti;

pub(crate) use self::allowance::charge;
pub(crate) use self::issue::Issuer;
use crate::auth::signatures::Verifier;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Arc<Issuer>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(request::request_lease))
        .routes(routes!(renew::renew_lease))
        .routes(routes!(end::close_session))
        .routes(routes!(end::revoke_session))
        .routes(routes!(listing::list_leases))
}

/// The `{jti}` of a route's path.
pub(crate) struct LeaseId(pub(crate) Jti);

impl<S: Send + Sync> FromRequestParts<S> for LeaseId {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let jti = Path::from_request_parts(parts, state).await;
        jti.map(|Path(jti)| Self(jti)).map_err(|_| unknown_lease())
    }
}

/// Also the answer for someone else's lease, so that it tells nothing.
pub(crate) fn unknown_lease() -> ApiError {
    ApiError::new(404, "unknown_lease", "there is no such lease")
}
