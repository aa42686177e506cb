//! The admin's view of live sessions.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::query;
use utoipa::{IntoParams, ToSchema};
use wavry_protocol::{Jti, RelayId, SessionId, Timestamp, UserId};

use crate::auth::admins::Admin;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params};
use crate::sessions::store::Session;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    /// Only the sessions in which this user is either peer.
    user_id: Option<UserId>,
    /// Only the sessions on this relay.
    relay_id: Option<RelayId>,
    /// Only the session that has had this lease.
    jti: Option<Jti>,
}

/// An open session's newest lease.
#[derive(Serialize, ToSchema)]
pub(super) struct LiveLease {
    /// What to revoke it by.
    jti: Jti,
    /// Its session.
    session_id: SessionId,
    /// Its relay.
    relay_id: RelayId,
    /// Who asked for it.
    client_user_id: UserId,
    /// Whose host it reaches.
    host_user_id: UserId,
    /// When it ends.
    expires_at: Timestamp,
}

/// List the open sessions whose lease has not run out.
#[utoipa::path(get, path = "/v1/admin/leases", security(("admin" = [])), params(Filter, Paging),
    responses((status = 200, description = "A page of leases", body = Page<LiveLease>)))]
pub(super) async fn list_leases(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<LiveLease>>, ApiError> {
    let rows = query(
        "SELECT * FROM sessions WHERE state = 'open' AND expires_at > $1 AND id > $2
         AND ($3 IS NULL OR $3 IN (client_user, host_user)) AND ($4 IS NULL OR relay_id = $4)
         AND ($6 IS NULL OR id IN (SELECT session_id FROM leases WHERE jti = $6))
         ORDER BY id LIMIT $5",
    )
    .bind(core.clock.now().as_millis())
    .bind(paging.cursor())
    .bind(filter.user_id.map(|id| id.to_string()))
    .bind(filter.relay_id.map(|id| id.to_string()))
    .bind(paging.rows())
    .bind(filter.jti.map(|jti| jti.to_string()))
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let live = |Session { devices: [client, host], lease, .. }| LiveLease {
        jti: lease.jti,
        session_id: lease.session_id,
        relay_id: lease.relay_id,
        client_user_id: client.user,
        host_user_id: host.user,
        expires_at: lease.exp,
    };
    let leases = rows.iter().map(|row| Session::read(row).map(live)).collect::<Result<_, _>>()?;
    Ok(Json(paging.page(leases, |lease| lease.session_id.to_string())))
}
