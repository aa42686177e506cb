//! Keeping each account's device ring, and serving it to those who check it.
//!
//! Devices check the ring for themselves, so nothing here is what keeps a host shut. The master
//! checks too, so that a device outside the ring gets no bandwidth and cannot change the account.

mod applicants;
pub(crate) mod readers;
mod reading;
mod store;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, FromRef};
use utoipa_axum::routes;

pub(crate) use self::store::{entries, find, forget, save, with_vault};
use crate::auth::signatures::Verifier;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

/// Room for a vault.
pub(crate) const MAX_BODY: usize = wavry_protocol::api::MAX_VAULT + (64 << 10);

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(reading::read_ring))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .routes(routes!(applicants::apply))
        .routes(routes!(applicants::list_devices))
}
