//! Who has used a relay, and warning them when it turns out to be bad.

pub(crate) mod notices;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{FromRef, Path, State};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, Result, Row, query};
use utoipa::ToSchema;
use utoipa_axum::routes;
use wavry_protocol::{RelayId, SessionId, Timestamp, UserId};

use crate::auth::admins::Admin;
use crate::auth::signatures::Verifier;
use crate::base::db::{Batch, Columns};
use crate::base::error::ApiError;
use crate::base::names;
use crate::fleet::relays::Relay;
use crate::platform::core::Core;
use crate::platform::http::{Body, Page, Paging, Params, Position, RouterState, Routes};
use crate::platform::keys::Keys;
use crate::sessions::history;
use crate::sessions::store::Session;

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(list_relay_sessions))
        .routes(routes!(warn_relay_users))
        .routes(routes!(notices::list_notices))
}

/// The statement that notes which relays sessions use. A row lasts as long as the session's history.
pub(super) fn batch(sessions: &[&Session]) -> Result<Batch> {
    let row = |Session { lease, .. }: &&Session| {
        (lease.relay_id, lease.session_id, lease.iat.as_millis(), lease.exp.as_millis())
    };
    let upsert = "INSERT INTO relay_uses (relay_id, session_id, began_at, expires_at)
        SELECT value->>0, value->>1, CAST(value->>2 AS BIGINT), CAST(value->>3 AS BIGINT)
        FROM batch WHERE true
        ON CONFLICT (relay_id, session_id) DO UPDATE SET expires_at = excluded.expires_at";
    Batch::new(upsert, sessions.iter().map(row).collect())
}

/// One session's time on one relay.
#[derive(Serialize, ToSchema)]
pub(super) struct RelayUse {
    /// The session.
    session_id: SessionId,
    /// Who asked for it; null if that account is gone.
    client_user_id: Option<UserId>,
    /// Whose host it reached; null if that account is gone.
    host_user_id: Option<UserId>,
    /// When it came to this relay.
    began_at: Timestamp,
    /// When its last lease there was due to end.
    expires_at: Timestamp,
}

/// List the sessions that have used a relay, newest first, even those that have moved on.
#[utoipa::path(get, path = "/v1/admin/relays/{id}/sessions", security(("admin" = [])),
    params(("id" = RelayId, Path, description = "The relay"), Paging),
    responses((status = 200, description = "A page of sessions", body = Page<RelayUse>)))]
pub(super) async fn list_relay_sessions(
    State(core): State<Arc<Core>>,
    _: Admin,
    id: Result<Path<RelayId>, PathRejection>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<RelayUse>>, ApiError> {
    let (before, mut db) = (Position::<String>::parse(paging.cursor())?, core.db.read().await?);
    let rows = query(
        "SELECT relay_uses.*, client_user, host_user
         FROM relay_uses JOIN session_history ON session_history.id = session_id
         WHERE relay_uses.relay_id = $1 AND (began_at, session_id) < ($2, $3)
         ORDER BY began_at DESC, session_id DESC LIMIT $4",
    )
    .bind(known(&mut db, id).await?.to_string())
    .bind(before.at)
    .bind(before.id)
    .bind(paging.rows())
    .fetch_all(&mut *db)
    .await?;
    let hashes =
        rows.iter().flat_map(|row| ["client_user", "host_user"].map(|column| row.try_get(column)));
    let users = identify(&core.keys, &mut db, &hashes.collect::<Result<_>>()?).await?;
    let mut uses = Vec::new();
    for row in &rows {
        let user = |column| row.try_get(column).map(|hash: String| users.get(&hash).copied());
        uses.push(RelayUse {
            session_id: row.parse("session_id")?,
            client_user_id: user("client_user")?,
            host_user_id: user("host_user")?,
            began_at: row.time("began_at")?,
            expires_at: row.time("expires_at")?,
        });
    }
    Ok(Json(paging.page(uses, |it| Position::cursor(it.began_at, it.session_id))))
}

/// The body of `POST /v1/admin/relays/{id}/warn`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Warning {
    /// What to tell them.
    message: String,
    /// Only those who had a lease there after this; everyone in the history, if null.
    since: Option<Timestamp>,
}

/// The answer to a warning.
#[derive(Serialize, ToSchema)]
pub(super) struct Warned {
    /// How many accounts got it.
    users: usize,
}

/// Leave a notice for every user who has had a session on a relay.
#[utoipa::path(post, path = "/v1/admin/relays/{id}/warn", security(("admin" = [])),
    params(("id" = RelayId, Path, description = "The relay")), request_body = Warning,
    responses((status = 200, description = "How many were warned", body = Warned)))]
pub(super) async fn warn_relay_users(
    State(core): State<Arc<Core>>,
    admin: Admin,
    id: Result<Path<RelayId>, PathRejection>,
    Body(warning): Body<Warning>,
) -> Result<Json<Warned>, ApiError> {
    let (message, mut db) = (names::reason(&warning.message)?, core.db.read().await?);
    let relay_id = known(&mut db, id).await?;
    let rows = query(
        "SELECT DISTINCT client_user, host_user
         FROM relay_uses JOIN session_history ON session_history.id = session_id
         WHERE relay_uses.relay_id = $1 AND relay_uses.expires_at > $2",
    )
    .bind(relay_id.to_string())
    .bind(warning.since.map_or(0, Timestamp::as_millis))
    .fetch_all(&mut *db)
    .await?;
    let hashes =
        rows.iter().flat_map(|row| ["client_user", "host_user"].map(|column| row.try_get(column)));
    let users = identify(&core.keys, &mut db, &hashes.collect::<Result<_>>()?).await?;
    drop(db);

    let mut tx = admin.write(&core).await?;
    for &user in users.values() {
        notices::add(&mut tx, user, relay_id, message, core.clock.now()).await?;
    }
    let detail = format!("users={} message={message}", users.len());
    admin
        .record("relay_users_warned")
        .about(relay_id)
        .detail(detail)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(Json(Warned { users: users.len() }))
}

async fn known(
    db: &mut AnyConnection,
    id: Result<Path<RelayId>, PathRejection>,
) -> Result<RelayId, ApiError> {
    let unknown = || ApiError::new(404, "unknown_relay", "there is no such relay");
    let Path(id) = id.map_err(|_| unknown())?;
    Relay::find(db, id).await?.map(|_| id).ok_or_else(unknown)
}

/// The history names users by keyed hashes, so the only way back is to try every account.
async fn identify(
    keys: &Keys,
    db: &mut AnyConnection,
    hashes: &HashSet<String>,
) -> Result<HashMap<String, UserId>> {
    let (mut accounts, mut found) = (query("SELECT id FROM users").fetch(db), HashMap::new());
    while let Some(row) = accounts.try_next().await? {
        let user = row.parse("id")?;
        found.extend(hashes.get(&history::pseudonym(keys, user)).map(|hash| (hash.clone(), user)));
    }
    Ok(found)
}
