//! Saying whose the ids in a list are.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::{AssertSqlSafe, Row, query};
use utoipa::{IntoParams, ToSchema};

use crate::auth::admins::Admin;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::Params;

const MAX_IDS: usize = 200;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct NamesQuery {
    /// Up to 200 ids, with commas between.
    ids: Option<String>,
}

/// What an id stands for.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = PartyKind)]
pub(crate) enum Kind {
    /// An account.
    User,
    /// An admin.
    Admin,
    /// A relay.
    Relay,
}

/// A user, an admin or a relay.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = PartyName)]
pub(crate) struct Name {
    /// The id that was asked about.
    pub(crate) id: String,
    pub(crate) kind: Kind,
    /// A user's or an admin's name, or the region that a relay gives.
    pub(crate) name: Option<String>,
}

/// The ids that are known.
#[derive(Serialize, ToSchema)]
#[schema(as = PartyNames)]
pub(super) struct Names {
    /// In no order.
    items: Vec<Name>,
}

/// Find which users, admins and relays some ids stand for. Other ids are left out.
#[utoipa::path(get, path = "/v1/admin/names", security(("admin" = [])), params(NamesQuery),
    responses((status = 200, description = "The names", body = Names)))]
pub(super) async fn list_names(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(NamesQuery { ids }): Params<NamesQuery>,
) -> Result<Json<Names>, ApiError> {
    let ids: Vec<_> = ids.as_deref().unwrap_or_default().split(',').map(str::trim).collect();
    if ids.len() > MAX_IDS {
        return Err(ApiError::new(400, "invalid_query", format!("give at most {MAX_IDS} ids")));
    }
    let marks = (1..=ids.len()).map(|n| format!("${n}")).collect::<Vec<_>>().join(", ");
    let (mut db, mut items) = (core.db.read().await?, Vec::new());
    for (kind, source) in [
        (Kind::User, "username AS name FROM users"),
        (Kind::Admin, "name FROM admins"),
        (Kind::Relay, "region AS name FROM relays"),
    ] {
        let select = query(AssertSqlSafe(format!("SELECT id, {source} WHERE id IN ({marks})")));
        let select = ids.iter().fold(select, |select, &id| select.bind(id));
        for row in select.fetch_all(&mut *db).await? {
            items.push(Name { id: row.try_get("id")?, kind, name: row.try_get("name")? });
        }
    }
    Ok(Json(Names { items }))
}
