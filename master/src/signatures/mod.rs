//! Holding requests to their devices' signatures. The caller extractors ask here, so a new route
//! is covered without a word of its own.

mod check;
pub(crate) mod deployment;
pub(crate) mod nonces;

use clap::ValueEnum;
use utoipa_axum::routes;

pub(crate) use self::check::{Signer, nonce_in, refuse, required, unsigned};
use crate::http::Routes;

/// What becomes of a request that lacks the signature that it should have.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Signatures {
    /// It is served
    Optional,
    /// It is served, counted and logged
    Warn,
    /// It is refused
    Required,
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(deployment::show_deployment))
}
