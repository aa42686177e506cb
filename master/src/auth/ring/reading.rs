//! Serving a ring to those who must check it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use sqlx::AnyConnection;
use utoipa::IntoParams;
use wavry_protocol::UserId;
use wavry_protocol::api::RingPage;
use wavry_protocol::ring::Ring;

use super::{readers, store};
use crate::auth::logins::UnmeteredCaller;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::Params;

const PAGE: u64 = 500;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct RingQuery {
    /// Another user, with whom the caller has a share, either way.
    username: Option<String>,
    /// How many entries the caller has.
    #[param(value_type = Option<u64>, maximum = 4_294_967_295_u64)]
    after: Option<u32>,
    /// Refuse, in place of serving only the first entry of a guest who has never connected.
    whole: Option<bool>,
}

/// Read the account's device ring, or that of a user with whom it has a share.
#[utoipa::path(get, path = "/v1/ring", security(("user" = [])), params(RingQuery),
    responses((status = 200, description = "Part of the ring's log", body = RingPage)))]
pub(super) async fn read_ring(
    State(core): State<Arc<Core>>,
    UnmeteredCaller(caller): UnmeteredCaller,
    Params(RingQuery { username, after, whole }): Params<RingQuery>,
) -> Result<Json<RingPage>, ApiError> {
    // A host reads at each offer, so a guest could otherwise spend its owner's allowance.
    core.policy().limits.ring_reads.charge(caller.id)?;
    let mut db = core.db.read().await?;
    let from = u64::from(after.unwrap_or(0));
    let (user, is_shown) = match username {
        Some(username) => (readers::partner(&mut db, caller.user, &username).await?)
            .filter(|&(_, is_shown)| is_shown || whole != Some(true))
            .ok_or_else(unknown_user)?,
        None => (caller.user, true),
    };
    let Some((mut ring, _)) = store::find(&mut db, user).await? else {
        return Ok(Json(RingPage { mark: None, entries: Vec::new(), vault: None }));
    };
    if !is_shown {
        return Ok(Json(preview(&mut db, user, &ring, from).await?));
    }
    let is_member = |ring: &Ring| {
        caller.device().is_ok_and(|it| it.user == user && ring.member(it.id).is_some())
    };
    let ends_here = |ring: &Ring| (from + 1..=from + PAGE).contains(&ring.length());
    let mut vault = None;
    // Read together, or a member that kept changing the ring would keep the two apart.
    if is_member(&ring)
        && ends_here(&ring)
        && let Some((latest, sealed)) = store::with_vault(&mut db, user).await?
    {
        vault = (is_member(&latest) && ends_here(&latest)).then_some(sealed);
        ring = latest;
    }
    let places = from..ring.length().min(from + PAGE);
    let entries =
        if places.is_empty() { Vec::new() } else { store::entries(&mut db, user, places).await? };
    Ok(Json(RingPage { mark: Some((&ring).into()), entries, vault }))
}

/// Where a ring stands, and no entry. But the first release pins only what it has replayed, so to a
/// caller who has at most the first entry, the ring ends there.
async fn preview(
    db: &mut AnyConnection,
    user: UserId,
    ring: &Ring,
    from: u64,
) -> sqlx::Result<RingPage> {
    if from > 1 {
        return Ok(RingPage { mark: Some(ring.into()), entries: Vec::new(), vault: None });
    }
    let mut entries = store::entries(db, user, 0..1).await?;
    let start = entries.first().and_then(|first| Ring::start(first).ok());
    entries.retain(|_| from == 0);
    Ok(RingPage { mark: start.as_ref().map(Into::into), entries, vault: None })
}

fn unknown_user() -> ApiError {
    let detail = "you have no share with a user of that name, or they have never used it; check \
                  `wavry hosts` and `wavry share`";
    ApiError::new(404, "unknown_user", detail)
}
