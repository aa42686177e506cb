//! Changes that span domains, such as ending a login and revoking its sessions.
//!
//! Each opens one transaction and passes it down to every domain that it touches, so a change and
//! its revocations commit together or not at all.

mod end_login;
mod eviction;
pub(crate) mod health_checks;
mod heartbeat;
mod password;
mod privacy;
mod quarantine;
pub(crate) mod recovery;
mod refresh;
mod reset_devices;
mod ring_changes;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

use self::recovery::Recovery;
use crate::auth::accounts::Passwords;
use crate::auth::signatures::Verifier;
use crate::base::notify::Notifier;
use crate::base::reloadable::Reloadable;
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Arc<Passwords>: FromRef<S>,
    Reloadable<Notifier>: FromRef<S>,
    Arc<Recovery>: FromRef<S>,
    Reloadable<Asns>: FromRef<S>,
{
    Routes::new()
        .merge(recovery::routes())
        .merge(ring_changes::routes())
        .routes(routes!(end_login::end_login))
        .routes(routes!(heartbeat::heartbeat))
        .routes(routes!(password::change_password))
        .routes(routes!(privacy::delete_account))
        .routes(routes!(privacy::erase_account))
        .routes(routes!(privacy::export_account))
        .routes(routes!(quarantine::quarantine_relay))
        .routes(routes!(quarantine::release_relay))
        .routes(routes!(refresh::refresh))
        .routes(routes!(reset_devices::reset_devices))
}
