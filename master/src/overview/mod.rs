//! The whole service at a glance: its totals, its recent activity, and the names behind its ids.

mod activity;
mod names;
mod summary;
mod traffic;

use utoipa_axum::routes;

pub(crate) use self::activity::{Point, run, sweep};
pub(crate) use self::names::{Kind, Name};
pub(crate) use self::summary::Overview;
pub(crate) use self::traffic::count_traffic;
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(summary::show_overview)).routes(routes!(names::list_names))
}
