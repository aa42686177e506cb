//! Sessions, and the leases that let them use a relay.

mod allowance;
mod clearance;
mod desk;
mod end;
mod exposure;

mod listing;
mod moving;
mod notices;
mod renew;
mod request;
mod sessions;
mod terms;
mod volunteers;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use utoipa_axum::routes;
use wavry_protocol::Jti;

pub(crate) use self::allowance::charge;
pub(crate) use self::desk::Desk;
pub(crate) use self::end::{Scope, revoke_all, revoke_device, revoke_shared};
pub(crate) use self::moving::evacuate;
pub(crate) use self::notices::notices_of;
pub(crate) use self::sessions::{count_active, sweep};
pub(crate) use self::terms::Terms;
use crate::http::{Refusal, Routes};

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(request::request_lease))
        .routes(routes!(renew::renew_lease))
        .routes(routes!(end::close_session))
        .routes(routes!(end::revoke_session))
        .routes(routes!(listing::list_leases))
        .routes(routes!(exposure::list_relay_sessions))
        .routes(routes!(exposure::warn_relay_users))
        .routes(routes!(notices::list_notices))
}

/// The `{jti}` of a route's path.
pub(crate) struct LeaseId(pub(crate) Jti);

impl<S: Send + Sync> FromRequestParts<S> for LeaseId {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let jti = Path::from_request_parts(parts, state).await;
        jti.map(|Path(jti)| Self(jti)).map_err(|_| unknown_lease())
    }
}

/// Also the answer for someone else's lease, so that it tells nothing.
pub(crate) fn unknown_lease() -> Refusal {
    Refusal::new(404, "unknown_lease", "there is no such lease")
}
