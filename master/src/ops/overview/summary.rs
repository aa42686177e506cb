//! The service's totals.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::query;
use utoipa::{IntoParams, ToSchema};

use crate::auth::admins::Admin;
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::fleet::relays;
use crate::fleet::reputation::RelayState;
use crate::platform::core::Core;
use crate::platform::http::Params;
use crate::sessions::activity::{self, Point, Span};
use crate::sessions::store;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Scope {
    /// How far back the activity goes: a day unless given.
    #[param(inline)]
    span: Option<Span>,
}

/// The service's totals and recent activity.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Overview {
    /// Accounts.
    pub(crate) users: u64,
    /// Open sessions with an unexpired lease.
    pub(crate) sessions: u64,
    /// Bans in force.
    pub(crate) bans: u64,
    /// How many relays are in each state.
    pub(crate) relays: BTreeMap<String, u64>,
    /// Relays with Sybil flags that no admin has cleared or answered with a ban.
    pub(crate) flagged_relays: u64,
    /// Enrolled relays that have missed their heartbeats without saying that they were stopping.
    pub(crate) silent_relays: u64,
    /// How long each point of the activity covers.
    pub(crate) step_secs: u64,
    /// Oldest first.
    pub(crate) activity: Vec<Point>,
}

/// See the service's totals, and its sessions, traffic and failed logins over time.
#[utoipa::path(get, path = "/v1/admin/overview", security(("admin" = [])), params(Scope),
    responses((status = 200, description = "The overview", body = Overview)))]
pub(super) async fn show_overview(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(Scope { span }): Params<Scope>,
) -> Result<Json<Overview>, ApiError> {
    let (span, now, mut db) = (span.unwrap_or_default(), core.clock.now(), core.db.read().await?);
    let totals = query(
        "WITH banned AS (SELECT target_id FROM bans WHERE expires_at IS NULL OR expires_at > $1),
             allowed AS (SELECT * FROM relays WHERE id NOT IN (SELECT target_id FROM banned))
         SELECT (SELECT COUNT(*) FROM users) AS users, (SELECT COUNT(*) FROM banned) AS bans,
             (SELECT COUNT(*) FROM allowed WHERE flags <> '[]' AND cleared = 0) AS flagged,
             (SELECT COUNT(*) FROM allowed WHERE enrolled = 1 AND draining = 0 AND heard_at <= $2)
                 AS silent",
    )
    .bind(now.as_millis())
    .bind((now - relays::heartbeat_timeout(&core.policy().settings)).as_millis())
    .fetch_one(&mut *db)
    .await?;
    let mut relays = BTreeMap::new();
    for state in RelayState::ALL {
        let count = relays::count_in(&mut db, state, now).await?;
        relays.insert(state.name().to_owned(), count.unsigned_abs());
    }
    let sessions = store::count_active_sessions(&mut db, now).await?.unsigned_abs();
    Ok(Json(Overview {
        users: totals.count("users")?,
        sessions,
        bans: totals.count("bans")?,
        relays,
        flagged_relays: totals.count("flagged")?,
        silent_relays: totals.count("silent")?,
        step_secs: span.grain().1.unsigned_abs() * 60,
        activity: activity::points(&core, &mut db, span, sessions).await?,
    }))
}
