//! Which sessions a user has had. At rest, both peers' ids are keyed hashes.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRef, State};
use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};
use utoipa::ToSchema;
use utoipa_axum::routes;
use wavry_protocol::lease::Lease;
use wavry_protocol::{DeviceId, RelayId, SessionId, Timestamp, UserId};

use crate::auth::devices;
use crate::auth::logins::Caller;
use crate::auth::signatures::Verifier;
use crate::base::clock::Clock;
use crate::base::db::{Batch, Columns, Tx};
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::base::settings::Settings;
use crate::platform::audit::Class;
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params, Position, RouterState, Routes};
use crate::platform::keys::Keys;

/// How many of the sessions that a user asked for are kept.
const MAX_PER_USER: i64 = 10_000;

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new().routes(routes!(list_sessions))
}

/// A session, past or present.
#[derive(Serialize, ToSchema)]
pub(crate) struct PastSession {
    /// The session.
    session_id: SessionId,
    /// `open`, `expired`, `closed` or `revoked`.
    state: String,
    /// The device that asked; null if the account does not have it.
    client_device_id: Option<DeviceId>,
    /// The device that it reached; null if the account does not have it.
    host_device_id: Option<DeviceId>,
    /// The relay between them.
    relay_id: RelayId,
    /// When it began.
    started_at: Timestamp,
    /// When its last lease was due to end.
    expires_at: Timestamp,
}

/// List the account's sessions, newest first.
#[utoipa::path(get, path = "/v1/me/sessions", security(("user" = [])), params(Paging),
    responses((status = 200, description = "A page of sessions", body = Page<PastSession>)))]
pub(super) async fn list_sessions(
    State(core): State<Arc<Core>>,
    caller: Caller,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<PastSession>>, ApiError> {
    let before = Position::parse(paging.cursor())?;
    let sessions =
        list(&core, &mut *core.db.read().await?, caller.user, before, paging.rows()).await?;
    Ok(Json(paging.page(sessions, |it| Position::cursor(it.started_at, it.session_id))))
}

pub(crate) async fn list(
    core: &Core,
    db: &mut AnyConnection,
    user: UserId,
    before: Position<String>,
    limit: i64,
) -> Result<Vec<PastSession>> {
    let own = devices::list(db, user).await?.into_iter().map(|device| device.device_id);
    let own: HashMap<_, _> =
        own.map(|id| (DeviceRef { user, id }.pseudonym(&core.keys), id)).collect();
    let now = core.clock.now();
    let rows = query(
        "SELECT * FROM session_history WHERE (client_user = $1 OR host_user = $1)
         AND (started_at, id) < ($2, $3) AND expires_at > $4
         ORDER BY started_at DESC, id DESC LIMIT $5",
    )
    .bind(pseudonym(&core.keys, user))
    .bind(before.at)
    .bind(before.id)
    .bind(Class::Session.kept_since(&core.clock, &core.policy().settings).as_millis())
    .bind(limit)
    .fetch_all(db)
    .await?;
    let read = |row: &AnyRow| {
        let device = |column| row.try_get(column).map(|hash: String| own.get(&hash).copied());
        let (state, expires_at): (String, _) = (row.try_get("state")?, row.time("expires_at")?);
        Ok(PastSession {
            session_id: row.parse("id")?,
            state: if state == "open" && expires_at <= now { "expired".into() } else { state },
            client_device_id: device("client_device")?,
            host_device_id: device("host_device")?,
            relay_id: row.parse("relay_id")?,
            started_at: row.time("started_at")?,
            expires_at,
        })
    };
    rows.iter().map(read).collect()
}

/// The statement that notes sessions' first or next leases.
pub(crate) fn batch(
    clock: &Clock,
    keys: &Keys,
    leases: &[([DeviceRef; 2], &Lease)],
) -> Result<Batch> {
    let now = clock.now().as_millis();
    let row = |&([client, host], lease): &([DeviceRef; 2], &Lease)| {
        let users = [client, host].map(|device| pseudonym(keys, device.user));
        let devices = [client, host].map(|device| device.pseudonym(keys));
        (lease.session_id, users, devices, lease.relay_id, now, lease.exp.as_millis())
    };
    let upsert = "INSERT INTO session_history (id, state, client_user, host_user, client_device,
            host_device, relay_id, started_at, expires_at)
        SELECT value->>0, 'open', value->1->>0, value->1->>1, value->2->>0,
            value->2->>1, value->>3, CAST(value->>4 AS BIGINT), CAST(value->>5 AS BIGINT)
        FROM batch WHERE true
        ON CONFLICT (id) DO UPDATE SET relay_id = excluded.relay_id, expires_at = excluded.expires_at";
    Batch::new(upsert, leases.iter().map(row).collect())
}

/// Notes how a session ended.
pub(crate) async fn note_end(tx: &mut Tx, session: SessionId, state: &str) -> Result<()> {
    let update = query("UPDATE session_history SET state = $1 WHERE id = $2");
    update.bind(state).bind(session.to_string()).execute(&mut **tx).await.map(drop)
}

/// Removes `user`'s side of each session. Another user's side stays that user's history.
pub(crate) async fn forget(keys: &Keys, tx: &mut Tx, user: UserId) -> Result<()> {
    for statement in [
        "DELETE FROM session_history WHERE client_user = $1 AND host_user IN ($1, '')",
        "DELETE FROM session_history WHERE host_user = $1 AND client_user = ''",
        "UPDATE session_history SET client_user = '', client_device = '' WHERE client_user = $1",
        "UPDATE session_history SET host_user = '', host_device = '' WHERE host_user = $1",
    ] {
        query(statement).bind(pseudonym(keys, user)).execute(&mut **tx).await?;
    }
    Ok(())
}

pub(crate) async fn sweep(clock: &Clock, settings: &Settings, tx: &mut Tx) -> Result<()> {
    query("DELETE FROM session_history WHERE expires_at <= $1")
        .bind(Class::Session.kept_since(clock, settings).as_millis())
        .execute(&mut **tx)
        .await?;
    let crowded: Vec<String> = query_scalar(
        "SELECT client_user FROM session_history GROUP BY client_user HAVING COUNT(*) > $1",
    )
    .bind(MAX_PER_USER)
    .fetch_all(&mut **tx)
    .await?;
    for user in crowded {
        query(
            "DELETE FROM session_history WHERE client_user = $1 AND started_at <=
             (SELECT started_at FROM session_history WHERE client_user = $1
              ORDER BY started_at DESC LIMIT 1 OFFSET $2)",
        )
        .bind(user)
        .bind(MAX_PER_USER)
        .execute(&mut **tx)
        .await?;
    }
    Ok(())
}

pub(crate) fn pseudonym(keys: &Keys, user: UserId) -> String {
    keys.pseudonym("user", &user.to_string())
}
