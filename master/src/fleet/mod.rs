//! Relays: admitting them, checking their health, scoring them and choosing among them.

pub(crate) mod health;
pub(crate) mod relays;
pub(crate) mod reputation;
pub(crate) mod selection;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::extract::FromRef;
use wavry_protocol::api::Agreement;

use self::reputation::Asns;
use crate::auth::signatures::Verifier;
use crate::base::reloadable::Reloadable;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Reloadable<Asns>: FromRef<S>,
    Reloadable<Option<Agreement>>: FromRef<S>,
{
    relays::routes()
}
