//! Telling a relay which sessions to refuse: at once by push, and again whenever it asks.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use sqlx::query;
use wavry_protocol::RelayId;
use wavry_protocol::api::{RelayPush, Revocations, RevokedSession};
use wavry_protocol::lease::MAX_SKEW;

use super::caller::CallingRelay;
use crate::base::bus::{Event, Topic};
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::{Socket, Step, Upgrade};

pub(crate) async fn revoke(
    tx: &mut Tx,
    relay: RelayId,
    sessions: Vec<RevokedSession>,
) -> sqlx::Result<()> {
    for session in &sessions {
        query(
            "INSERT INTO revocations (relay_id, session_id, expires_at) VALUES ($1, $2, $3)
         ON CONFLICT DO NOTHING",
        )
        .bind(relay.to_string())
        .bind(session.session_id.to_string())
        .bind(session.exp.as_millis())
        .execute(&mut **tx)
        .await?;
    }
    let revoked = Revocations { sessions, ..Revocations::default() };
    tx.publish(Topic::Relay(relay), Event::Push(RelayPush::Revoked(revoked)));
    Ok(())
}

/// List the revoked sessions of this relay whose leases it might still accept.
#[utoipa::path(get, path = "/v1/relays/revocations", security(("relay" = [])),
    responses((status = 200, description = "What to refuse", body = Revocations)))]
pub(super) async fn list_revocations(
    State(core): State<Arc<Core>>,
    CallingRelay(relay): CallingRelay,
) -> Result<Json<Revocations>, ApiError> {
    let sessions = query(
        "SELECT session_id, expires_at FROM revocations WHERE relay_id = $1 AND expires_at >= $2",
    )
    .bind(relay.relay_id.to_string())
    .bind((core.clock.now() - MAX_SKEW).as_millis())
    .fetch_all(&mut *core.db.read().await?)
    .await?
    .iter()
    .map(|row| {
        let (session_id, exp) = (row.parse("session_id")?, row.time("expires_at")?);
        Ok(RevokedSession { session_id, exp })
    })
    .collect::<sqlx::Result<_>>()?;
    let kids = core.keys.revoked(&mut *core.db.read().await?).await?;
    Ok(Json(Revocations { sessions, kids }))
}

/// Open the WebSocket on which the master sends a relay `RelayPush` messages.
#[utoipa::path(get, path = "/v1/relays/ws", security(("relay" = [])),
    responses((status = 101, description = "The socket is open")))]
pub(super) async fn relay_socket(
    State(core): State<Arc<Core>>,
    CallingRelay(relay): CallingRelay,
    upgrade: Upgrade,
) -> Result<Response, ApiError> {
    upgrade.accept(&core, Topic::Relay(relay.relay_id), push)
}

async fn push(mut socket: Socket) {
    while let Some(step) = socket.next().await {
        let Step::Event(event) = step else { continue };
        match &*event {
            Event::Push(push) if socket.send(push).await.is_none() => return,
            // A relay pulls everything when it connects again.
            Event::Resync => break,
            _ => {}
        }
    }
    socket.close().await;
}
