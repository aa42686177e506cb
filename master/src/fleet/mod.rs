//! Relays: admitting them, hearing from them, choosing among them and telling them what to refuse.

pub(crate) mod agreement;
mod caller;
mod choice;
mod heartbeat;
mod info;
mod lifecycle;
mod listing;
mod networks;
mod observation;
mod presence;
mod quarantine;
mod register;
mod relays;
mod report;
mod reputation;
mod revocations;
mod roster;
mod sample;
mod score;
mod select;
mod settings;
#[cfg(test)]
mod simulation;
mod sybil;
mod verified;

use sqlx::query;
use utoipa_axum::routes;
use wavry_protocol::lease::MAX_SKEW;

pub(crate) use self::lifecycle::RelayState;
pub(crate) use self::networks::Asns;
pub(crate) use self::observation::{Observation, Outcome, Route};
pub(crate) use self::presence::{count_trusted, trusted_regions};
pub(crate) use self::relays::{Relay, count_in, silence};
pub(crate) use self::reputation::observe;
pub(crate) use self::revocations::revoke;
pub(crate) use self::roster::Roster;
pub(crate) use self::select::{Wish, check_room, checkable, no_relay, select};
pub use self::settings::FleetSettings;
use crate::app::App;
use crate::clock::DAY;
use crate::db::Tx;
use crate::http::Routes;

const FORGET_VOLUNTEER_DAYS: u32 = 30;

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(agreement::operator_agreement))
        .routes(routes!(agreement::list_agreements))
        .routes(routes!(register::relay_challenge))
        .routes(routes!(register::register_relay))
        .routes(routes!(heartbeat::heartbeat))
        .routes(routes!(revocations::list_revocations))
        .routes(routes!(revocations::relay_socket))
        .routes(routes!(sample::sample_relays))
        .routes(routes!(listing::list_relays))
        .routes(routes!(listing::show_relay))
        .routes(routes!(quarantine::quarantine_relay))
        .routes(routes!(quarantine::release_relay))
}

pub(crate) async fn sweep(app: &App, tx: &mut Tx) -> sqlx::Result<()> {
    let now = app.clock.now();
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
    reputation::flag_clusters(app, tx).await
}
