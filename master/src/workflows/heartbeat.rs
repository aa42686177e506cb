//! A relay's heartbeat: its report, its traffic, and any change of state that is due.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use wavry_protocol::api::{Heartbeat, HeartbeatAnswer};

use crate::base::error::ApiError;
use crate::base::reloadable::Reloadable;
use crate::fleet::relays::heartbeat::{answer, record};
use crate::fleet::relays::{self, CallingRelay, FallbacksMember};
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::platform::http::ExtendedBody;
use crate::platform::origin::Origin;
use crate::sessions::{activity, revocation};

/// Report that a relay is up, where, and how busy. The body may also have the relay's `fallbacks`;
/// without that member it has none.
#[utoipa::path(post, path = "/v1/relays/heartbeat", security(("relay" = [])),
    request_body = Heartbeat,
    responses((status = 200, description = "The relay's standing", body = HeartbeatAnswer)))]
pub(super) async fn heartbeat(
    State(core): State<Arc<Core>>,
    State(asns): State<Reloadable<Asns>>,
    origin: Origin,
    CallingRelay(relay): CallingRelay,
    ExtendedBody(mut report, member): ExtendedBody<Heartbeat, FallbacksMember>,
) -> Result<Json<HeartbeatAnswer>, ApiError> {
    report.info = relays::check_info(report.info, origin.ip())?;
    let fallbacks = relays::check_fallbacks(member, origin.ip())?;
    let mut tx = core.db.write().await?;
    let mut relay = record(&core.clock, &mut tx, &relay, &report, origin).await?;
    relays::advertise_fallbacks(&core, &mut tx, &mut relay, fallbacks, origin.ip()).await?;
    if let Some(bytes) = report.bytes_forwarded {
        activity::count_traffic(&core.clock, &core.policy().settings, &mut tx, &relay, bytes)
            .await?;
    }
    // Time alone ends a quarantine, and nothing else looks at a relay that is in one.
    let evacuation = relays::review(&core, &mut tx, &mut relay).await?;
    revocation::evacuate(&mut tx, evacuation, core.clock.now()).await?;
    tx.commit().await?;
    Ok(Json(answer(&core.clock, &core.policy().settings, &asns.get(), relay)))
}
