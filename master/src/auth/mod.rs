//! Who is calling: users and their devices, admins, and the invitations that admit them.

pub(crate) mod accounts;
pub(crate) mod admins;
pub(crate) mod copies;
pub(crate) mod devices;
pub(crate) mod invites;
pub(crate) mod logins;
pub(crate) mod otp;
pub(crate) mod ring;
pub(crate) mod sign_in;
pub(crate) mod signatures;
pub(crate) mod step_up;

use std::sync::Arc;

use axum::extract::FromRef;

use self::accounts::Passwords;
use self::signatures::Verifier;
use crate::base::notify::Notifier;
use crate::base::reloadable::Reloadable;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Arc<Passwords>: FromRef<S>,
    Reloadable<Notifier>: FromRef<S>,
{
    Routes::new()
        .merge(accounts::routes())
        .merge(admins::routes())
        .merge(invites::routes())
        .merge(logins::routes())
        .merge(ring::routes())
        .merge(sign_in::routes())
        .merge(signatures::routes())
        .merge(step_up::routes())
}
