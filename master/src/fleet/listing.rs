//! The admin's view of the fleet.

use std::num::NonZeroU16;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::query;
use utoipa::{IntoParams, ToSchema};
use wavry_protocol::RelayId;

use super::Relay;
use crate::admin::Admin;
use crate::app::App;
use crate::http::{Params, Refusal};

const DEFAULT_PAGE: u16 = 100;
const MAX_PAGE: u16 = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The `next_cursor` of the page before.
    cursor: Option<RelayId>,
    /// The most relays to list: 100 unless given, and never over 1,000.
    #[param(value_type = Option<u16>, minimum = 1)]
    limit: Option<NonZeroU16>,
}

/// One page of relays.
#[derive(Serialize, ToSchema)]
pub(super) struct RelayPage {
    /// In the order of their ids.
    items: Vec<Relay>,
    /// Gets the next page; null on the last.
    next_cursor: Option<RelayId>,
}

/// List the registered relays.
#[utoipa::path(get, path = "/v1/admin/relays", security(("admin" = [])), params(Paging),
    responses((status = 200, description = "A page of relays", body = RelayPage)))]
pub(super) async fn list_relays(
    State(app): State<Arc<App>>,
    _: Admin,
    Params(paging): Params<Paging>,
) -> Result<Json<RelayPage>, Refusal> {
    let limit = paging.limit.map_or(DEFAULT_PAGE, NonZeroU16::get).min(MAX_PAGE);
    let rows = query("SELECT * FROM relays WHERE id > $1 ORDER BY id LIMIT $2")
        .bind(paging.cursor.map(|id| id.to_string()).unwrap_or_default())
        .bind(i64::from(limit) + 1)
        .fetch_all(&mut *app.db.read().await?)
        .await?;
    let items: Vec<_> =
        rows.iter().take(limit.into()).map(Relay::read).collect::<Result<_, _>>()?;
    let next_cursor = items.last().filter(|_| rows.len() > items.len()).map(|last| last.relay_id);
    Ok(Json(RelayPage { items, next_cursor }))
}
