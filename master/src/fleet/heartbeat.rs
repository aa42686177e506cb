//! A relay's regular report.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use wavry_protocol::api::{Heartbeat, HeartbeatAnswer};

use super::caller::CallingRelay;
use super::{info, relays};
use crate::app::App;
use crate::http::{Body, Origin, Refusal};
use crate::switches::{self, Target};

/// Report that a relay is up, where, and how busy.
#[utoipa::path(post, path = "/v1/relays/heartbeat", security(("relay" = [])),
    request_body = Heartbeat,
    responses((status = 200, description = "The relay's standing", body = HeartbeatAnswer)))]
pub(super) async fn heartbeat(
    State(app): State<Arc<App>>,
    origin: Origin,
    CallingRelay(relay): CallingRelay,
    Body(mut report): Body<Heartbeat>,
) -> Result<Json<HeartbeatAnswer>, Refusal> {
    report.info = info::check(report.info, origin.ip())?;
    let mut tx = app.db.write().await?;
    switches::check_ban(&mut tx, Target::Relay(relay.relay_id), app.clock.now()).await?;
    relays::report(&mut tx, relay.relay_id, &report, app.clock.now()).await?;
    tx.commit().await?;
    Ok(Json(HeartbeatAnswer {
        state: relay.state.name().to_owned(),
        interval: app.policy().settings.heartbeat_interval_secs,
        time: app.clock.now(),
        score: None,
        reachable: None,
        reasons: Vec::new(),
    }))
}
