//! Holding requests to their devices' signatures. The caller extractors ask here, so a new route
//! is covered without a word of its own.

mod check;
mod deployment;
pub(crate) mod nonces;
mod verifier;

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRef, State};
use utoipa_axum::routes;
use wavry_protocol::api::Deployment;

pub(crate) use self::check::{Signer, nonce_in, refuse, required, unsigned};
pub(crate) use self::verifier::Verifier;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Verifier>: FromRef<S>,
{
    Routes::new().routes(routes!(show_deployment))
}

/// What a device must know to sign: the deployment's id and its time.
#[utoipa::path(get, path = "/v1/auth/deployment",
    responses((status = 200, description = "The id and the time", body = Deployment)))]
pub(super) async fn show_deployment(State(verifier): State<Arc<Verifier>>) -> Json<Deployment> {
    Json(Deployment { deployment_id: verifier.deployment, time: verifier.core.clock.now() })
}
