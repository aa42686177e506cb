//! Taking a session from one relay to another.

use std::sync::Arc;

use sqlx::{query, query_scalar};
use wavry_protocol::api::{Renew, Signal};
use wavry_protocol::{RelayId, Timestamp};

use super::sessions::Session;
use super::volunteers::Volunteers;
use crate::app::App;
use crate::db::Tx;
use crate::fleet::{Relay, Wish};
use crate::http::Refusal;

/// Another relay for the session, if it should leave `current` and there is one.
pub(super) async fn destination(
    app: &Arc<App>,
    session: &Session,
    current: &Relay,
    request: &Renew,
) -> Result<Option<Arc<Relay>>, Refusal> {
    let now = app.clock.now();
    let is_fit = current.may_keep_sessions(now, &app.policy().settings);
    if is_fit && request.leave != Some(current.relay_id) {
        return Ok(None);
    }
    let mut db = app.db.read().await?;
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
    let mut wishes = [lately.collect(), vec![current.relay_id]].map(|avoid| Wish {
        vantages: vec![request.vantage.clone()],
        avoid,
        ..Wish::default()
    });
    match volunteers.select(app, &mut wishes).await {
        Err(refusal) if refusal.code() == "no_relay" => Ok(None),
        outcome => outcome.map(Some),
    }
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
