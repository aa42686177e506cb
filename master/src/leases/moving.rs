//! Taking a session from one relay to another.

use std::sync::Arc;

use sqlx::{query, query_scalar};
use wavry_protocol::api::{Renew, Signal};
use wavry_protocol::{RelayId, Timestamp};

use super::sessions::Session;
use crate::app::App;
use crate::db::Tx;
use crate::fleet::{self, Relay, Wish};
use crate::http::Refusal;

/// Another relay for the session, if it should leave `current` and there is one.
pub(super) async fn destination(
    app: &Arc<App>,
    session: &Session,
    current: &Relay,
    request: &Renew,
) -> Result<Option<Arc<Relay>>, Refusal> {
    let now = app.clock.now();
    if request.leave != Some(current.relay_id)
        && current.may_keep_sessions(now, &app.policy().settings)
    {
        return Ok(None);
    }
    // A relay that has died looks well until it misses its heartbeats, so one that this session
    // has just left is the last resort.
    let lately: Vec<String> = query_scalar(
        "SELECT DISTINCT relay_id FROM leases WHERE session_id = $1 AND expires_at > $2",
    )
    .bind(session.lease.session_id.to_string())
    .bind(now.as_millis())
    .fetch_all(&mut *app.db.read().await?)
    .await?;
    let lately = lately.iter().filter_map(|id| id.parse().ok()).chain([current.relay_id]);
    let mut wish = Wish { vantages: vec![request.vantage.clone()], avoid: Vec::new() };
    for avoid in [lately.collect(), vec![current.relay_id]] {
        wish.avoid = avoid;
        match fleet::select(app, &wish).await {
            Err(refusal) if refusal.code() == "no_relay" => {}
            outcome => return outcome.map(Some),
        }
    }
    Ok(None)
}

/// Tells the peers of every live session on `relay` to renew now, which moves them.
pub(crate) async fn evacuate(tx: &mut Tx, relay: RelayId, now: Timestamp) -> sqlx::Result<()> {
    let rows =
        query("SELECT * FROM sessions WHERE relay_id = $1 AND state = 'open' AND expires_at > $2")
            .bind(relay.to_string())
            .bind(now.as_millis())
            .fetch_all(&mut **tx)
            .await?;
    for row in &rows {
        let session = Session::read(row)?;
        session.tell_peers(tx, &Signal::Move { session_id: session.lease.session_id });
    }
    Ok(())
}
