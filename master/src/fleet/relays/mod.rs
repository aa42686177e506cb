//! The registered relays: admitting them, hearing from them and telling them what to refuse.

pub(crate) mod agreement;
mod caller;
mod fallback_updates;
mod fallbacks;
pub(crate) mod heartbeat;
mod info;
mod listing;
mod presence;
mod quarantine;
mod register;
mod report;
mod review;
mod revocations;
mod sample;
mod store;
mod verified;

use std::sync::Arc;

use axum::extract::FromRef;
use sqlx::query;
use utoipa_axum::routes;
use wavry_protocol::api::Agreement;
use wavry_protocol::lease::MAX_SKEW;

pub(crate) use self::caller::CallingRelay;
pub(crate) use self::fallback_updates::{advertise_fallbacks, note_tcp};
pub(crate) use self::fallbacks::TcpStanding;
pub(crate) use self::info::{FallbacksMember, check_fallbacks, check_info};
pub(crate) use self::listing::{RelayPath, report_on};
pub(crate) use self::presence::{checkable, count_in, count_trusted, trusted_regions};
pub(crate) use self::quarantine::{quarantine, release};
pub(crate) use self::report::RelayReport;
pub(crate) use self::review::{Evacuation, observe, review};
pub(crate) use self::revocations::revoke;
pub(crate) use self::store::{Relay, has_room, heartbeat_timeout};
#[cfg(test)]
pub(super) use self::{
    review::{change, save},
    store::{enroll, insert, report},
};
use crate::auth::signatures::Verifier;
use crate::base::clock::DAY;
use crate::base::db::Tx;
use crate::base::reloadable::Reloadable;
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::platform::http::{RouterState, Routes};

const FORGET_VOLUNTEER_DAYS: u32 = 30;

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Reloadable<Asns>: FromRef<S>,
    Reloadable<Option<Agreement>>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(agreement::operator_agreement))
        .routes(routes!(agreement::list_agreements))
        .routes(routes!(register::relay_challenge))
        .routes(routes!(register::register_relay))
        .routes(routes!(revocations::list_revocations))
        .routes(routes!(revocations::relay_socket))
        .routes(routes!(sample::sample_relays))
        .routes(routes!(listing::list_relays))
        .routes(routes!(listing::show_relay))
}

pub(crate) async fn sweep(core: &Core, asns: &Asns, tx: &mut Tx) -> sqlx::Result<()> {
    let now = core.clock.now();
    for (statement, before) in [
        // The margin covers a request that read its challenge just before it expired.
        ("DELETE FROM spent_challenges WHERE expires_at < $1", now - MAX_SKEW),
        ("DELETE FROM revocations WHERE expires_at < $1", now - MAX_SKEW),
        (
            "DELETE FROM relays WHERE enrolled = 0 AND heard_at < $1
             AND id NOT IN (SELECT relay_id FROM sessions)",
            now - FORGET_VOLUNTEER_DAYS * DAY,
        ),
    ] {
        query(statement).bind(before.as_millis()).execute(&mut **tx).await?;
    }
    review::flag_clusters(core, asns, tx).await
}
