//! What a user has shared, and what a user can reach.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Row, query, query_scalar};
use wavry_protocol::UserId;
use wavry_protocol::api::{ReachableHost, Share};

use crate::auth::logins::{Caller, PriorityCaller};
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params};
use crate::platform::replicas;

const GIVEN: &str = "SELECT owners.username || '/' || name_key AS host, grantees.username,
         shares.created_at, name_key || '/' || grantees.username_key AS place
     FROM shares JOIN users owners ON owners.id = owner
     JOIN users grantees ON grantees.id = grantee WHERE owner = $1";

/// List the shares that the account has given.
#[utoipa::path(get, path = "/v1/shares", security(("user" = [])), params(Paging),
    responses((status = 200, description = "A page of shares", body = Page<Share>)))]
pub(super) async fn list_shares(
    State(core): State<Arc<Core>>,
    PriorityCaller(caller): PriorityCaller,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Share>>, ApiError> {
    let after = place(&paging)?;
    let rows = given_after(&mut *core.db.read().await?, caller.user, &after, paging.rows()).await?;
    Ok(Json(page(&paging, &rows, read_share)?))
}

/// List the hosts that the account may reach, online or not: its own, then those shared with it.
#[utoipa::path(get, path = "/v1/hosts", security(("user" = [])), params(Paging),
    responses((status = 200, description = "A page of hosts", body = Page<ReachableHost>)))]
pub(super) async fn list_hosts(
    State(core): State<Arc<Core>>,
    caller: Caller,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<ReachableHost>>, ApiError> {
    let rows = query(
        "SELECT * FROM (
             SELECT username, prefix || username_key || '/' || reach.name_key AS place,
                 CASE WHEN reach.owner = $1 THEN '' ELSE username || '/' END
                     || reach.name_key AS name,
                 CASE WHEN replicas.heard_at > $2 THEN socket_id END AS socket_id
             FROM (SELECT '0' AS prefix, user_id AS owner, name_key FROM hosts WHERE user_id = $1
                   UNION ALL SELECT '1', owner, name_key FROM shares WHERE grantee = $1) AS reach
             JOIN users ON users.id = reach.owner
             LEFT JOIN hosts ON hosts.user_id = reach.owner AND hosts.name_key = reach.name_key
             LEFT JOIN replicas ON replicas.id = hosts.replica
         ) AS listed WHERE place > $3 ORDER BY place LIMIT $4",
    )
    .bind(caller.user.to_string())
    .bind(replicas::alive_since().as_millis())
    .bind(place(&paging)?)
    .bind(paging.rows())
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let read = |row: &AnyRow| {
        Ok(ReachableHost {
            name: row.try_get("name")?,
            owner: row.try_get("username")?,
            online: row.try_get::<Option<String>, _>("socket_id")?.is_some(),
        })
    };
    Ok(Json(page(&paging, &rows, read)?))
}

pub(crate) async fn given(
    db: &mut AnyConnection,
    owner: UserId,
    limit: i64,
) -> sqlx::Result<Vec<Share>> {
    given_after(db, owner, "", limit).await?.iter().map(read_share).collect()
}

/// The hosts that are shared with `user`, as `owner/name`, oldest first.
pub(crate) async fn received(
    db: &mut AnyConnection,
    user: UserId,
    limit: i64,
) -> sqlx::Result<Vec<String>> {
    query_scalar(
        "SELECT username || '/' || name_key FROM shares JOIN users ON users.id = owner
         WHERE grantee = $1 ORDER BY shares.created_at LIMIT $2",
    )
    .bind(user.to_string())
    .bind(limit)
    .fetch_all(db)
    .await
}

pub(super) async fn one(
    db: &mut AnyConnection,
    owner: UserId,
    name: &str,
    grantee: UserId,
) -> sqlx::Result<Share> {
    let share = query(AssertSqlSafe(format!("{GIVEN} AND name_key = $2 AND grantee = $3")));
    let share = share.bind(owner.to_string()).bind(name).bind(grantee.to_string());
    read_share(&share.fetch_one(db).await?)
}

async fn given_after(
    db: &mut AnyConnection,
    owner: UserId,
    after: &str,
    limit: i64,
) -> sqlx::Result<Vec<AnyRow>> {
    let select =
        format!("SELECT * FROM ({GIVEN}) AS listed WHERE place > $2 ORDER BY place LIMIT $3");
    query(AssertSqlSafe(select)).bind(owner.to_string()).bind(after).bind(limit).fetch_all(db).await
}

fn read_share(row: &AnyRow) -> sqlx::Result<Share> {
    Ok(Share {
        host: row.try_get("host")?,
        username: row.try_get("username")?,
        shared_at: row.time("created_at")?,
    })
}

/// A cursor is a row's `place` in hexadecimal, since a host's name may hold anything.
fn page<T>(
    paging: &Paging,
    rows: &[AnyRow],
    read: impl Fn(&AnyRow) -> sqlx::Result<T>,
) -> sqlx::Result<Page<T>> {
    let placed = rows.iter().map(|row| Ok((row.try_get::<String, _>("place")?, read(row)?)));
    let placed = placed.collect::<sqlx::Result<_>>()?;
    Ok(paging.page(placed, |(place, _)| hex::encode(place)).map(|(_, item)| item))
}

fn place(paging: &Paging) -> Result<String, ApiError> {
    let place = hex::decode(paging.cursor()).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    place.filter(|place| !place.contains('\0')).ok_or_else(|| {
        ApiError::new(400, "invalid_query", "cursor is not the next_cursor of a page")
    })
}
