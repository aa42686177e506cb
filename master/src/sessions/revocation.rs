//! Ending sessions and moving them off a relay, inside the caller's transaction.

use std::collections::HashMap;

use sqlx::query;
use wavry_protocol::api::{EndReason, RevokedSession, Signal};
use wavry_protocol::lease::MAX_SKEW;
use wavry_protocol::{RelayId, Timestamp, UserId};

use crate::base::db::{Columns, Tx};
use crate::base::ids::DeviceRef;
use crate::fleet::relays::{self, Evacuation};
use crate::platform::switches::Target;
use crate::sessions::history;
use crate::sessions::store::{Session, SessionState};

/// Which sessions to revoke together.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    All,
    Of(Target),
}

/// Revokes every session in `scope` that could still be used or renewed. Returns how many.
pub(crate) async fn revoke_all(tx: &mut Tx, scope: Scope, now: Timestamp) -> sqlx::Result<usize> {
    let id = match scope {
        Scope::All => String::new(),
        Scope::Of(target) => target.id(),
    };
    let rows = query(
        "SELECT * FROM sessions WHERE ($1 = '' OR $1 IN (client_user, host_user, relay_id))
         AND (state = 'open' OR (state = 'closed' AND expires_at > $2))",
    )
    .bind(id)
    .bind((now - MAX_SKEW).as_millis())
    .fetch_all(&mut **tx)
    .await?;
    let sessions = rows.iter().map(Session::read).collect::<sqlx::Result<Vec<_>>>()?;
    let is_relay = matches!(scope, Scope::Of(Target::Relay(_)));
    let reason = if is_relay { EndReason::RelayBanned } else { EndReason::Revoked };
    revoke(tx, &sessions, reason, now).await.map(|()| sessions.len())
}

/// As [`revoke_all`], for the sessions in which `device` is either peer.
pub(crate) async fn revoke_device(
    tx: &mut Tx,
    device: DeviceRef,
    now: Timestamp,
) -> sqlx::Result<()> {
    let rows = query(
        "SELECT * FROM sessions
         WHERE ((client_user = $1 AND client_device = $2) OR (host_user = $1 AND host_device = $2))
         AND (state = 'open' OR (state = 'closed' AND expires_at > $3))",
    )
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .bind((now - MAX_SKEW).as_millis())
    .fetch_all(&mut **tx)
    .await?;
    revoke(
        tx,
        &rows.iter().map(Session::read).collect::<sqlx::Result<Vec<_>>>()?,
        EndReason::Revoked,
        now,
    )
    .await
}

/// As [`revoke_all`], for the sessions of `guest` with the host of `owner` that is called `name`.
pub(crate) async fn revoke_shared(
    tx: &mut Tx,
    owner: UserId,
    name: &str,
    guest: UserId,
    now: Timestamp,
) -> sqlx::Result<usize> {
    let rows = query(
        "SELECT * FROM sessions WHERE host_user = $1 AND host_name = $2 AND client_user = $3
         AND (state = 'open' OR (state = 'closed' AND expires_at > $4))",
    )
    .bind(owner.to_string())
    .bind(name)
    .bind(guest.to_string())
    .bind((now - MAX_SKEW).as_millis())
    .fetch_all(&mut **tx)
    .await?;
    let sessions = rows.iter().map(Session::read).collect::<sqlx::Result<Vec<_>>>()?;
    revoke(tx, &sessions, EndReason::Revoked, now).await.map(|()| sessions.len())
}

/// Tells every relay that holds a lease of theirs, since a session that has moved could go back.
pub(super) async fn revoke(
    tx: &mut Tx,
    sessions: &[Session],
    reason: EndReason,
    now: Timestamp,
) -> sqlx::Result<()> {
    let mut by_relay = HashMap::<RelayId, Vec<RevokedSession>>::new();
    for session in sessions {
        let session_id = session.lease.session_id;
        let relays = query(
            "SELECT relay_id, MAX(expires_at) AS exp FROM leases
             WHERE session_id = $1 AND expires_at >= $2 GROUP BY relay_id",
        );
        for row in relays
            .bind(session_id.to_string())
            .bind((now - MAX_SKEW).as_millis())
            .fetch_all(&mut **tx)
            .await?
        {
            by_relay
                .entry(row.parse("relay_id")?)
                .or_default()
                .push(RevokedSession { session_id, exp: row.time("exp")? });
        }
    }
    for (relay, revoked) in by_relay {
        relays::revoke(tx, relay, revoked).await?;
    }
    for session in sessions {
        end(tx, session, reason).await?;
    }
    Ok(())
}

pub(super) async fn end(tx: &mut Tx, session: &Session, reason: EndReason) -> sqlx::Result<()> {
    let state = match reason {
        EndReason::Closed => SessionState::Closed,
        _ => SessionState::Revoked,
    };
    session.set_state(tx, state).await?;
    history::note_end(tx, session.lease.session_id, state.name()).await?;
    session.tell_peers(tx, &Signal::Ended { session_id: session.lease.session_id, reason });
    Ok(())
}

/// Tells the peers of every live session on a quarantined relay to renew now, which moves them.
pub(crate) async fn evacuate(
    tx: &mut Tx,
    Evacuation(relay): Evacuation,
    now: Timestamp,
) -> sqlx::Result<()> {
    let Some(relay) = relay else { return Ok(()) };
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
