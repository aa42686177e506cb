//! The admin's view of the fleet.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use serde::Deserialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, query};
use utoipa::IntoParams;
use wavry_protocol::RelayId;

use super::report::RelayReport;
use super::store::{self, Relay};
use crate::auth::admins::Admin;
use crate::base::clock::Clock;
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::base::reloadable::Reloadable;
use crate::base::settings::Settings;
use crate::fleet::reputation::{Asns, RelayState};
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    /// Only those in this state.
    #[param(inline)]
    state: Option<RelayState>,
    /// Only those with this trouble. A banned relay has none.
    #[param(inline)]
    trouble: Option<Trouble>,
}

#[derive(Clone, Copy, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
enum Trouble {
    /// It has Sybil flags that no admin has cleared.
    Flagged,
    /// It is enrolled, and has missed its heartbeats without saying that it was stopping.
    Silent,
}

/// List the registered relays, in the order of their ids.
#[utoipa::path(get, path = "/v1/admin/relays", security(("admin" = [])), params(Filter, Paging),
    responses((status = 200, description = "A page of relays", body = Page<RelayReport>)))]
pub(super) async fn list_relays(
    State(core): State<Arc<Core>>,
    State(asns): State<Reloadable<Asns>>,
    _: Admin,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<RelayReport>>, ApiError> {
    let rows = query(
        "SELECT * FROM (SELECT relays.*, (SELECT COUNT(*) FROM bans WHERE target_id = relays.id
             AND (expires_at IS NULL OR expires_at > $3)) AS bans FROM relays) AS fleet
         LEFT JOIN relay_fallbacks ON relay_id = id
         WHERE id > $1 AND ($4 IS NULL OR $4 = CASE WHEN bans > 0 THEN 'banned' ELSE state END)
         AND ($5 = 0 OR (bans = 0 AND flags <> '[]' AND cleared = 0))
         AND ($6 = 0 OR (bans = 0 AND enrolled = 1 AND draining = 0 AND heard_at <= $7))
         ORDER BY id LIMIT $2",
    )
    .bind(paging.cursor())
    .bind(paging.rows())
    .bind(core.clock.now().as_millis())
    .bind(filter.state.map(|state| state.name().to_owned()))
    .bind(i64::from(matches!(filter.trouble, Some(Trouble::Flagged))))
    .bind(i64::from(matches!(filter.trouble, Some(Trouble::Silent))))
    .bind((core.clock.now() - store::heartbeat_timeout(&core.policy().settings)).as_millis())
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let reports = rows
        .iter()
        .map(|row| read(&core.clock, &core.policy().settings, &asns.get(), row))
        .collect::<sqlx::Result<Vec<_>>>()?;
    Ok(Json(paging.page(reports, |report| report.relay.relay_id.to_string())))
}

/// Show a relay with its score, the parts of that, its reasons and its Sybil flags.
#[utoipa::path(get, path = "/v1/admin/relays/{id}", security(("admin" = [])),
    params(("id" = RelayId, Path, description = "The relay")),
    responses((status = 200, description = "The relay", body = RelayReport)))]
pub(super) async fn show_relay(
    State(core): State<Arc<Core>>,
    State(asns): State<Reloadable<Asns>>,
    _: Admin,
    RelayPath(id): RelayPath,
) -> Result<Json<RelayReport>, ApiError> {
    report_on(&core.clock, &core.policy().settings, &asns.get(), &mut *core.db.read().await?, id)
        .await
        .map(Json)
}

pub(crate) async fn report_on(
    clock: &Clock,
    settings: &Settings,
    asns: &Asns,
    db: &mut AnyConnection,
    id: RelayId,
) -> Result<RelayReport, ApiError> {
    let row = query(
        "SELECT relays.*, fallbacks, (SELECT COUNT(*) FROM bans WHERE target_id = relays.id
             AND (expires_at IS NULL OR expires_at > $2)) AS bans
         FROM relays LEFT JOIN relay_fallbacks ON relay_id = id WHERE id = $1",
    )
    .bind(id.to_string())
    .bind(clock.now().as_millis())
    .fetch_optional(db)
    .await?;
    Ok(read(clock, settings, asns, &row.ok_or_else(unknown_relay)?)?)
}

fn read(
    clock: &Clock,
    settings: &Settings,
    asns: &Asns,
    row: &AnyRow,
) -> sqlx::Result<RelayReport> {
    let mut relay = Relay::read(row)?;
    if row.count("bans")? > 0 {
        relay.state = RelayState::Banned;
    }
    Ok(RelayReport::new(clock, settings, asns, relay))
}

/// The relay that a route's path names.
pub(crate) struct RelayPath(pub(crate) RelayId);

impl<S: Send + Sync> FromRequestParts<S> for RelayPath {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let id = Path::from_request_parts(parts, state).await;
        id.map(|Path(id)| Self(id)).map_err(|_| unknown_relay())
    }
}

pub(super) fn unknown_relay() -> ApiError {
    ApiError::new(404, "unknown_relay", "there is no such relay")
}
