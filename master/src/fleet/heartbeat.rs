//! A relay's regular report.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use wavry_protocol::api::{Heartbeat, HeartbeatAnswer};

use super::caller::CallingRelay;
use super::report::RelayReport;
use super::{info, relays, reputation};
use crate::app::App;
use crate::bus::{Event, Topic};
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
    let advertised = relay.advertised();
    let mut relay =
        relays::report(&mut tx, relay.relay_id, &report, origin.ip(), app.clock.now()).await?;
    if relay.advertised() != advertised {
        relay.standing.session_failed = None;
        tx.publish(Topic::Replicas, Event::CheckRelay(relay.relay_id));
    }
    if let Some(bytes) = report.bytes_forwarded {
        crate::overview::count_traffic(&app, &mut tx, &relay, bytes).await?;
    }
    // Time alone ends a quarantine, and nothing else looks at a relay that is in one.
    reputation::review(&app, &mut tx, &mut relay).await?;
    tx.commit().await?;
    let RelayReport { relay, score, reachable, reasons, .. } = RelayReport::new(&app, relay);
    Ok(Json(HeartbeatAnswer {
        state: relay.state.name().to_owned(),
        interval: app.policy().settings.heartbeat_interval_secs,
        time: app.clock.now(),
        score,
        reachable,
        reasons,
    }))
}
