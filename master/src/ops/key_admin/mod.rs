//! Rotating, revoking, moving and publishing the master's keys.

mod admin;
mod change;
mod pkcs11;
mod publication;
mod root;
mod rotation;
mod status;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

pub(crate) use self::change::{Change, Rotated};
pub(crate) use self::publication::{check_publication, dns_name, dns_record, read_document};
pub(crate) use self::root::RootPlace;
pub(crate) use self::rotation::Rotator;
pub(crate) use self::status::Status;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(publication::key_document))
        .routes(routes!(admin::show_keys))
        .routes(routes!(admin::rotate_keys))
        .routes(routes!(admin::revoke_key))
        .routes(routes!(admin::reset_encryption))
}
