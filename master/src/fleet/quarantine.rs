//! Quarantining and releasing a relay by hand.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::ToSchema;
use wavry_protocol::RelayId;

use super::listing::{RelayPath, report_on, unknown_relay};
use super::report::RelayReport;
use super::{Relay, RelayState, reputation};
use crate::admin::Admin;
use crate::app::App;
use crate::bus::{Event, Topic};
use crate::http::{Body, Refusal};
use crate::names;

/// The body of `POST /v1/admin/relays/{id}/quarantine`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Quarantine {
    /// Why, for other admins. The relay's operator is not shown it.
    reason: String,
}

/// Quarantine a relay, or begin its quarantine again. Its sessions are told to move.
#[utoipa::path(post, path = "/v1/admin/relays/{id}/quarantine", security(("admin" = [])),
    params(("id" = RelayId, Path, description = "The relay")), request_body = Quarantine,
    responses((status = 200, description = "The relay", body = RelayReport)))]
pub(super) async fn quarantine_relay(
    State(app): State<Arc<App>>,
    admin: Admin,
    path: Result<RelayPath, Refusal>,
    Body(request): Body<Quarantine>,
) -> Result<Json<RelayReport>, Refusal> {
    let (RelayPath(id), reason) = (path?, names::reason(&request.reason)?);
    let mut tx = admin.write(&app).await?;
    let mut relay = Relay::find(&mut tx, id).await?.ok_or_else(unknown_relay)?;
    let change = (RelayState::Quarantined, "by an admin".to_owned());
    reputation::change(&app, &mut tx, &mut relay, change).await?;
    let record = admin.record("relay_quarantined").about(id);
    record.detail(format!("reason={reason}")).write(&app, &mut tx).await?;
    let report = report_on(&app, &mut tx, id).await?;
    tx.commit().await?;
    Ok(Json(report))
}

/// Release a relay from quarantine or, if it is in none, from the hold of its Sybil flags.
#[utoipa::path(post, path = "/v1/admin/relays/{id}/release", security(("admin" = [])),
    params(("id" = RelayId, Path, description = "The relay")),
    responses((status = 200, description = "The relay", body = RelayReport)))]
pub(super) async fn release_relay(
    State(app): State<Arc<App>>,
    admin: Admin,
    RelayPath(id): RelayPath,
) -> Result<Json<RelayReport>, Refusal> {
    let mut tx = admin.write(&app).await?;
    let mut relay = Relay::find(&mut tx, id).await?.ok_or_else(unknown_relay)?;
    let from = if relay.state == RelayState::Quarantined {
        let change = (relay.facts().fresh_start(), "released by an admin".to_owned());
        reputation::change(&app, &mut tx, &mut relay, change).await?;
        tx.publish(Topic::Replicas, Event::CheckRelay(id));
        "quarantine"
    } else if relay.facts().held {
        relay.cleared = true;
        reputation::review(&app, &mut tx, &mut relay).await?;
        "sybil_hold"
    } else {
        let detail = "this relay is neither quarantined nor held by Sybil flags";
        return Err(Refusal::new(409, "not_held", detail));
    };
    let record = admin.record("relay_released").about(id);
    record.detail(format!("from={from}")).write(&app, &mut tx).await?;
    let report = report_on(&app, &mut tx, id).await?;
    tx.commit().await?;
    Ok(Json(report))
}
