//! The whole service at a glance: its totals, its recent activity, and the names behind its ids.

mod names;
mod summary;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

pub(crate) use self::names::{Kind, Name};
pub(crate) use self::summary::Overview;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new().routes(routes!(summary::show_overview)).routes(routes!(names::list_names))
}
