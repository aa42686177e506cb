//! Sessions: who may reach a host, asking for its consent, and the leases that let the two meet.

pub(crate) mod activity;
pub(crate) mod exposure;
pub(crate) mod feedback;
pub(crate) mod history;
pub(crate) mod leases;
pub(crate) mod revocation;
pub(crate) mod shares;
pub(crate) mod signalling;
pub(crate) mod store;

use std::sync::Arc;

use axum::extract::FromRef;

use self::leases::Issuer;
use crate::auth::signatures::Verifier;
use crate::base::reloadable::Reloadable;
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Reloadable<Asns>: FromRef<S>,
    Arc<Issuer>: FromRef<S>,
{
    Routes::new()
        .merge(exposure::routes())
        .merge(feedback::routes())
        .merge(history::routes())
        .merge(leases::routes())
        .merge(shares::routes())
        .merge(signalling::routes())
}
