//! Every route, and the parts of the master that their handlers may ask for.

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, FromRef, State};
use axum::middleware::from_fn_with_state;
use wavry_protocol::api::Agreement;

use crate::auth::accounts::Passwords;
use crate::auth::signatures::Verifier;
use crate::base::error::ApiError;
use crate::base::notify::Notifier;
use crate::base::reloadable::Reloadable;
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::platform::http::{MAX_BODY, RouterState, Routes};
use crate::platform::origin::Origin;
use crate::server::app::App;
use crate::server::{middleware, openapi};
use crate::sessions::leases::Issuer;
use crate::workflows::recovery::Recovery;
use crate::{auth, fleet, ops, sessions, workflows};

#[derive(Clone)]
struct Parts(Arc<App>);

impl RouterState for Parts {}

macro_rules! parts {
    ($($field:ident: $part:ty,)*) => {$(
        impl FromRef<Parts> for $part {
            fn from_ref(Parts(app): &Parts) -> Self {
                app.$field.clone()
            }
        }
    )*};
}

parts! {
    core: Arc<Core>,
    verifier: Arc<Verifier>,
    passwords: Arc<Passwords>,
    notifier: Reloadable<Notifier>,
    recovery: Arc<Recovery>,
    asns: Reloadable<Asns>,
    agreement: Reloadable<Option<Agreement>>,
    issuer: Arc<Issuer>,
}

pub(super) fn router(app: &Arc<App>) -> anyhow::Result<Router> {
    let core = &app.core;
    let routes = Routes::new()
        .merge(auth::routes())
        .merge(fleet::routes())
        .merge(sessions::routes())
        .merge(workflows::routes())
        .merge(ops::routes());
    Ok(openapi::describe(routes)?
        .fallback(unknown_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(from_fn_with_state(core.clone(), middleware::guard))
        .layer(from_fn_with_state(core.clone(), middleware::timed))
        .with_state(Parts(app.clone())))
}

async fn unknown_route(State(core): State<Arc<Core>>, origin: Origin) -> ApiError {
    let error = ApiError::new(404, "not_found", "there is no such route; see /openapi.json");
    core.policy().limits.unauthenticated.charge_failure(origin.source(), error)
}

async fn wrong_method() -> ApiError {
    ApiError::new(405, "method_not_allowed", "this route takes another method; see /openapi.json")
}
