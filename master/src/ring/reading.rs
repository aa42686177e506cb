//! Serving a ring to those who must check it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use sqlx::{AnyConnection, query};
use utoipa::IntoParams;
use wavry_protocol::UserId;
use wavry_protocol::api::RingPage;

use super::store;
use crate::accounts::Unmetered;
use crate::app::App;
use crate::db::Columns;
use crate::http::{Params, Refusal};

const PAGE: u64 = 500;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// Another user, with whom the caller has a share, either way.
    username: Option<String>,
    /// How many entries the caller has.
    #[param(value_type = Option<u64>, maximum = 4_294_967_295_u64)]
    after: Option<u32>,
}

/// Read the account's device ring, or that of a user with whom it has a share.
#[utoipa::path(get, path = "/v1/ring", security(("user" = [])), params(Wanted),
    responses((status = 200, description = "Part of the ring's log", body = RingPage)))]
pub(super) async fn read_ring(
    State(app): State<Arc<App>>,
    Unmetered(caller): Unmetered,
    Params(Wanted { username, after }): Params<Wanted>,
) -> Result<Json<RingPage>, Refusal> {
    // A host reads at each offer, so a guest could otherwise spend its owner's allowance.
    app.policy().limits.ring_reads.charge(caller.id)?;
    let mut db = app.db.read().await?;
    let user = match username {
        Some(username) => partner(&mut db, caller.user, &username).await?,
        None => caller.user,
    };
    let Some((ring, _)) = store::find(&mut db, user).await? else {
        return Ok(Json(RingPage { mark: None, entries: Vec::new(), vault: None }));
    };
    let from = u64::from(after.unwrap_or(0));
    let to = ring.length().min(from + PAGE);
    let mut page = RingPage { mark: Some((&ring).into()), entries: Vec::new(), vault: None };
    if from < to {
        page.entries = store::entries(&mut db, user, from..to).await?;
        let is_member =
            caller.device().is_ok_and(|it| it.user == user && ring.member(it.id).is_some());
        if is_member && to == ring.length() {
            page.vault = store::vault(&mut db, user).await?;
        }
    }
    Ok(Json(page))
}

async fn partner(
    db: &mut AnyConnection,
    caller: UserId,
    username: &str,
) -> Result<UserId, Refusal> {
    let row = query(
        "SELECT id FROM users WHERE username_key = $1 AND EXISTS (SELECT owner FROM shares
         WHERE (owner = $2 AND grantee = users.id) OR (owner = users.id AND grantee = $2))",
    );
    let row = row.bind(username.to_lowercase()).bind(caller.to_string()).fetch_optional(db).await?;
    let detail =
        "you have no share with a user of that name; check `wavry hosts` and `wavry share`";
    Ok(row.ok_or_else(|| Refusal::new(404, "unknown_user", detail))?.parse("id")?)
}
