//! Keeping each account's device ring, and holding its devices to it.
//!
//! Devices check the ring for themselves, so nothing here is what keeps a host shut. The master
//! checks too, so that a device outside the ring gets no bandwidth and cannot change the account.

mod applicants;
mod change;
mod gate;
mod precedence;
pub(crate) mod readers;
mod reading;
mod store;

use axum::extract::DefaultBodyLimit;
use utoipa_axum::routes;

pub(crate) use self::change::restart;
pub(crate) use self::gate::{admit_outsider, is_outside};
pub(crate) use self::store::{entries, forget};
use crate::http::Routes;

/// Room for a vault.
pub(crate) const MAX_BODY: usize = wavry_protocol::api::MAX_VAULT + (64 << 10);

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(reading::read_ring, change::extend_ring))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .routes(routes!(change::cross_removal))
        .routes(routes!(applicants::apply))
        .routes(routes!(applicants::list_devices))
        .routes(routes!(applicants::dismiss_device))
}
