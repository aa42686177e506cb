//! The admins' routes that quarantine and release a relay.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::ToSchema;
use wavry_protocol::RelayId;

use crate::auth::admins::Admin;
use crate::base::error::ApiError;
use crate::base::names;
use crate::base::reloadable::Reloadable;
use crate::fleet::relays::{self, RelayPath, RelayReport};
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::sessions::revocation;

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
    State(core): State<Arc<Core>>,
    State(asns): State<Reloadable<Asns>>,
    admin: Admin,
    path: Result<RelayPath, ApiError>,
    Body(request): Body<Quarantine>,
) -> Result<Json<RelayReport>, ApiError> {
    let (RelayPath(id), reason) = (path?, names::reason(&request.reason)?);
    let mut tx = admin.write(&core).await?;
    let evacuation = relays::quarantine(&core.clock, &core.audit, &mut tx, id).await?;
    revocation::evacuate(&mut tx, evacuation, core.clock.now()).await?;
    let record = admin.record("relay_quarantined").about(id);
    record.detail(format!("reason={reason}")).write(&core.audit, &mut tx).await?;
    let report =
        relays::report_on(&core.clock, &core.policy().settings, &asns.get(), &mut tx, id).await?;
    tx.commit().await?;
    Ok(Json(report))
}

/// Release a relay from quarantine or, if it is in none, from the hold of its Sybil flags.
#[utoipa::path(post, path = "/v1/admin/relays/{id}/release", security(("admin" = [])),
    params(("id" = RelayId, Path, description = "The relay")),
    responses((status = 200, description = "The relay", body = RelayReport)))]
pub(super) async fn release_relay(
    State(core): State<Arc<Core>>,
    State(asns): State<Reloadable<Asns>>,
    admin: Admin,
    RelayPath(id): RelayPath,
) -> Result<Json<RelayReport>, ApiError> {
    let mut tx = admin.write(&core).await?;
    let (from, evacuation) = relays::release(&core, &mut tx, id).await?;
    revocation::evacuate(&mut tx, evacuation, core.clock.now()).await?;
    let record = admin.record("relay_released").about(id);
    record.detail(format!("from={from}")).write(&core.audit, &mut tx).await?;
    let report =
        relays::report_on(&core.clock, &core.policy().settings, &asns.get(), &mut tx, id).await?;
    tx.commit().await?;
    Ok(Json(report))
}
