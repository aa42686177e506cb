//! Asking a user who is logged in for the second factor again, when a request is risky.

mod gate;
mod habits;
mod proof;
mod risk;
mod settings;

use utoipa_axum::routes;

pub(crate) use self::gate::{Operation, guard, is_routine};
pub(crate) use self::habits::note_recovery;
pub(crate) use self::proof::note_login;
pub use self::settings::RiskSettings;
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(proof::step_up))
}
