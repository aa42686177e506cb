//! The admin's view of the fleet.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use sqlx::query;

use super::{Relay, RelayState};
use crate::admin::Admin;
use crate::app::App;
use crate::db::Columns;
use crate::http::{Page, Paging, Params, Refusal};

/// List the registered relays, in the order of their ids.
#[utoipa::path(get, path = "/v1/admin/relays", security(("admin" = [])), params(Paging),
    responses((status = 200, description = "A page of relays", body = Page<Relay>)))]
pub(super) async fn list_relays(
    State(app): State<Arc<App>>,
    _: Admin,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Relay>>, Refusal> {
    let rows = query(
        "SELECT relays.*, (SELECT COUNT(*) FROM bans WHERE target_id = relays.id
             AND (expires_at IS NULL OR expires_at > $3)) AS bans
         FROM relays WHERE id > $1 ORDER BY id LIMIT $2",
    )
    .bind(paging.cursor())
    .bind(paging.rows())
    .bind(app.clock.now().as_millis())
    .fetch_all(&mut *app.db.read().await?)
    .await?;
    let mut relays = Vec::new();
    for row in &rows {
        let mut relay = Relay::read(row)?;
        if row.count("bans")? > 0 {
            relay.state = RelayState::Banned;
        }
        relays.push(relay);
    }
    Ok(Json(paging.page(relays, |relay| relay.relay_id.to_string())))
}
