//! Logins: their tokens, and knowing whose login a request comes from.

pub(crate) mod agent;
mod caller;
mod context;
mod extract;
mod listing;
mod membership;
mod store;

use std::sync::Arc;

use axum::extract::FromRef;
use utoipa_axum::routes;

pub(crate) use self::caller::{Caller, is_login_of};
pub(crate) use self::context::AuthContext;
pub(crate) use self::extract::{PriorityCaller, PriorityReader, UnmeteredCaller};
pub(crate) use self::listing::{OwnLogin, list};
pub(crate) use self::membership::is_outside;
pub(crate) use self::store::{
    all_of, begin, end, end_all, ended_error, find, is_live, rotate, sweep,
};
use crate::auth::signatures::Verifier;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new().routes(routes!(listing::list_logins))
}
