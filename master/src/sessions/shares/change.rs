//! Granting access, and ending it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::{query, query_scalar};
use wavry_protocol::UserId;
use wavry_protocol::api::{EndShare, NewShare, Share};

use super::access::user_named;
use super::listing;
use crate::auth::logins::{Caller, PriorityCaller};
use crate::auth::ring::readers;
use crate::auth::step_up::{self, Operation};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::names;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;
use crate::sessions::revocation;
use crate::sessions::signalling::Host;

/// Only what an owner gives is bounded, or strangers could use up what a user may be given.
const MAX_PER_OWNER: i64 = 1000;

/// Let another user reach one of the account's hosts. Sharing it again changes nothing.
#[utoipa::path(post, path = "/v1/shares", security(("user" = [])), request_body = NewShare,
    responses((status = 200, description = "The share", body = Share)))]
pub(super) async fn share_host(
    State(core): State<Arc<Core>>,
    origin: Origin,
    caller: Caller,
    Body(request): Body<NewShare>,
) -> Result<Json<Share>, ApiError> {
    let (owner, username) = (caller.user, names::username(&request.username)?);
    let (named_owner, name) = names::host_path(&request.host)?;
    // Before the look-up, since the answer tells whether the username exists.
    core.policy().limits.shares.charge(&core, owner).await?;
    step_up::guard(&core, caller, origin, Operation::Share).await?;

    // A thief whose login has just been ended must not leave a way back in.
    let mut tx = caller.write(&core).await?;
    let own = user_meant(&mut tx, named_owner, owner).await? == Some(owner);
    if !own || Host::look_up(&mut tx, owner, &name).await?.is_none() {
        let detail = "this account has no host of that name; start it with `wavry host` first";
        return Err(ApiError::new(404, "unknown_host", detail));
    }
    let grantee = user_named(&mut tx, username).await?.ok_or_else(|| {
        ApiError::new(404, "unknown_user", "nobody here has that username; ask them for theirs")
    })?;
    if grantee == owner {
        let detail = "your own devices can reach that host already; name another user";
        return Err(ApiError::new(400, "invalid_share", detail));
    }
    let added = query(
        "INSERT INTO shares (owner, name_key, grantee, created_at) VALUES ($1, $2, $3, $4)
         ON CONFLICT DO NOTHING",
    )
    .bind(owner.to_string())
    .bind(name.as_str())
    .bind(grantee.to_string())
    .bind(core.clock.now().as_millis())
    .execute(&mut *tx)
    .await?;
    let count = query_scalar("SELECT COUNT(*) FROM shares WHERE owner = $1");
    let count: i64 = count.bind(owner.to_string()).fetch_one(&mut *tx).await?;
    if count > MAX_PER_OWNER {
        let detail = format!("an account may give {MAX_PER_OWNER} shares; withdraw one first");
        return Err(ApiError::new(403, "too_many_shares", detail));
    }
    if added.rows_affected() == 1 {
        readers::show(&mut tx, owner, grantee).await?;
        let record = Record::new(Class::Auth, "share_granted").by(owner).about(grantee);
        record.from(origin).detail(format!("host={name}")).write(&core.audit, &mut tx).await?;
    }
    let share = listing::one(&mut tx, owner, &name, grantee).await?;
    tx.commit().await?;
    Ok(Json(share))
}

/// The same as `POST /v1/shares/withdraw`, where nothing on the way refuses a DELETE with a body.
#[utoipa::path(delete, path = "/v1/shares", security(("user" = [])), request_body = EndShare,
    responses((status = 204, description = "The share is over")))]
pub(super) async fn end_share(
    core: State<Arc<Core>>,
    origin: Origin,
    caller: PriorityCaller,
    request: Body<EndShare>,
) -> Result<StatusCode, ApiError> {
    withdraw_share(core, origin, caller, request).await
}

/// End a share, as its owner or as the user that it was given to. That user's sessions with that
/// host are revoked.
#[utoipa::path(post, path = "/v1/shares/withdraw", security(("user" = [])), request_body = EndShare,
    responses((status = 204, description = "The share is over")))]
pub(super) async fn withdraw_share(
    State(core): State<Arc<Core>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    Body(request): Body<EndShare>,
) -> Result<StatusCode, ApiError> {
    // Also the answer for an unknown user and for others' shares, so that it tells nothing.
    let unknown = || {
        let detail = "there is no such share; `wavry share` lists those that you gave, and \
                      `wavry hosts` those that you were given";
        ApiError::new(404, "unknown_share", detail)
    };
    let (named_owner, name) = names::host_path(&request.host)?;
    let username = request.username.as_deref().map(names::username).transpose()?;
    let mut tx = core.db.write().await?;
    let owner = user_meant(&mut tx, named_owner, caller.user).await?;
    let grantee = user_meant(&mut tx, username, caller.user).await?;
    let (owner, grantee) = owner.zip(grantee).ok_or_else(unknown)?;
    let (event, other) = match caller.user {
        user if user == owner => ("share_withdrawn", grantee),
        user if user == grantee => ("share_dropped", owner),
        _ => return Err(unknown()),
    };
    let ended = query("DELETE FROM shares WHERE owner = $1 AND name_key = $2 AND grantee = $3")
        .bind(owner.to_string())
        .bind(name.as_str())
        .bind(grantee.to_string())
        .execute(&mut *tx)
        .await?;
    if ended.rows_affected() == 0 {
        return Err(unknown());
    }
    if caller.user == grantee {
        readers::hide(&mut tx, grantee, owner).await?;
    }
    let revoked =
        revocation::revoke_shared(&mut tx, owner, &name, grantee, core.clock.now()).await?;
    let record = Record::new(Class::Auth, event).by(caller.user).about(other).from(origin);
    record.detail(format!("revoked={revoked} host={name}")).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Ends every share that `owner` gave, and says how many. The caller revokes the sessions.
pub(crate) async fn withdraw_all(tx: &mut Tx, owner: UserId) -> sqlx::Result<u64> {
    let shares = query("DELETE FROM shares WHERE owner = $1").bind(owner.to_string());
    Ok(shares.execute(&mut **tx).await?.rows_affected())
}

/// The user who is named or, if none is, the caller.
async fn user_meant(
    tx: &mut Tx,
    username: Option<&str>,
    caller: UserId,
) -> sqlx::Result<Option<UserId>> {
    match username {
        Some(username) => user_named(tx, username).await,
        None => Ok(Some(caller)),
    }
}
