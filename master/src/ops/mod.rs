//! Running the service: kill switches, key management, the dashboard, monitoring and clean-up.

pub(crate) mod audit_log;
pub(crate) mod canaries;
pub(crate) mod dashboard;
pub(crate) mod key_admin;
pub(crate) mod kill_switches;
pub(crate) mod monitoring;
pub(crate) mod overview;
pub(crate) mod sweep;

use std::sync::Arc;

use axum::extract::FromRef;

use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new()
        .merge(audit_log::routes())
        .merge(canaries::routes())
        .merge(key_admin::routes())
        .merge(kill_switches::routes())
        .merge(overview::routes())
}
