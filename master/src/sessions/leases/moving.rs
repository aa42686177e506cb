//! Taking a session from one relay to another.

use std::sync::Arc;

use sqlx::query_scalar;
use wavry_protocol::api::Renew;

use super::volunteers::Volunteers;
use crate::base::error::ApiError;
use crate::fleet::relays::Relay;
use crate::fleet::selection::{self, Criteria, Selector};
use crate::platform::core::Core;
use crate::sessions::store::Session;

/// Another relay for the session, if it should leave `current` and there is one.
pub(super) async fn destination(
    core: &Core,
    selector: &Arc<Selector>,
    session: &Session,
    current: &Relay,
    request: &Renew,
    tcp: bool,
) -> Result<Option<Arc<Relay>>, ApiError> {
    let now = core.clock.now();
    let is_fit = current.may_keep_sessions(now, &core.policy().settings);
    if is_fit && request.leave != Some(current.relay_id) {
        return Ok(None);
    }
    let mut db = core.db.read().await?;
    let volunteers = match Volunteers::of(&mut db, session).await? {
        // A peer's word alone does not make the last resort necessary.
        Volunteers::LastResort if is_fit && current.enrolled => Volunteers::Never,
        volunteers => volunteers,
    };
    // A relay that has died looks well until it misses its heartbeats, so one that this session
    // has just left is the last resort.
    let lately: Vec<String> = query_scalar(
        "SELECT DISTINCT relay_id FROM leases WHERE session_id = $1 AND expires_at > $2",
    )
    .bind(session.lease.session_id.to_string())
    .bind(now.as_millis())
    .fetch_all(&mut *db)
    .await?;
    drop(db);
    let lately = lately.iter().filter_map(|id| id.parse().ok()).chain([current.relay_id]);
    let mut alternatives = [lately.collect(), vec![current.relay_id]].map(|avoid| Criteria {
        vantages: vec![request.vantage.clone()],
        avoid,
        tcp,
        ..Criteria::default()
    });
    let next = match volunteers.select(selector, &mut alternatives).await {
        Err(error) if error.code() == "no_relay" => return Ok(None),
        outcome => outcome?,
    };
    // The only relay that the caller can reach may recover, and no other will ever serve it.
    if tcp && is_fit && current.has_tcp() && !next.has_tcp() {
        let [_, mut others] = alternatives;
        others.enrolled_only = volunteers != Volunteers::Allowed && next.enrolled;
        return Ok(selection::any_has_tcp(selector, &others).await?.then_some(next));
    }
    Ok(Some(next))
}
