//! The admin's routes on users.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, query, query_scalar};
use utoipa::{IntoParams, ToSchema};
use wavry_protocol::api::Profile;
use wavry_protocol::{Timestamp, UserId};

use crate::auth::accounts::users::{User, unknown_user};
use crate::auth::admins::Admin;
use crate::auth::devices::{self, KnownDevice};
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params};

/// Users with their bans counted. `$1` is the time.
const SELECT: &str = "SELECT users.*, (SELECT COUNT(*) FROM bans WHERE target_id = users.id
    AND (expires_at IS NULL OR expires_at > $1)) AS bans FROM users";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct UserFilter {
    /// Only the user with this address, in any case.
    email: Option<String>,
    /// Only the user with this name, in any case.
    username: Option<String>,
}

/// A user, as an admin sees one.
#[derive(Serialize, ToSchema)]
pub(super) struct UserSummary {
    #[serde(flatten)]
    profile: Profile,
    /// Whether a ban is in force.
    banned: bool,
    /// When the account was made.
    created_at: Timestamp,
}

/// A user, with devices and logins.
#[derive(Serialize, ToSchema)]
pub(super) struct UserDetail {
    #[serde(flatten)]
    summary: UserSummary,
    /// The account's devices.
    devices: Vec<KnownDevice>,
    /// How many logins are live.
    logins: i64,
}

/// List users in the order of their names, or find one.
#[utoipa::path(get, path = "/v1/admin/users", security(("admin" = [])), params(UserFilter, Paging),
    responses((status = 200, description = "A page of users", body = Page<UserSummary>)))]
pub(super) async fn list_users(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(filter): Params<UserFilter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<UserSummary>>, ApiError> {
    let key = |text: String| text.trim().to_lowercase();
    let rows = query(AssertSqlSafe(format!(
        "{SELECT} WHERE username_key > $2 AND ($3 IS NULL OR email = $3)
         AND ($4 IS NULL OR username_key = $4) ORDER BY username_key LIMIT $5"
    )))
    .bind(core.clock.now().as_millis())
    .bind(paging.cursor())
    .bind(filter.email.map(key))
    .bind(filter.username.map(key))
    .bind(paging.rows())
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let users = rows.into_iter().map(read).collect::<Result<_, _>>()?;
    Ok(Json(paging.page(users, |user| user.profile.username.to_ascii_lowercase())))
}

/// Show a user.
#[utoipa::path(get, path = "/v1/admin/users/{id}", security(("admin" = [])),
    params(("id" = UserId, Path, description = "The user")),
    responses((status = 200, description = "The user", body = UserDetail)))]
pub(super) async fn show_user(
    State(core): State<Arc<Core>>,
    _: Admin,
    id: Result<Path<UserId>, PathRejection>,
) -> Result<Json<UserDetail>, ApiError> {
    let (Path(user), now) = (id.map_err(|_| unknown_user())?, core.clock.now());
    let mut db = core.db.read().await?;
    Ok(Json(UserDetail {
        summary: find(&mut db, user, now).await?,
        devices: devices::list(&mut db, user).await?,
        logins: query_scalar("SELECT COUNT(*) FROM logins WHERE user_id = $1 AND expires_at > $2")
            .bind(user.to_string())
            .bind(now.as_millis())
            .fetch_one(&mut *db)
            .await?,
    }))
}

async fn find(db: &mut AnyConnection, id: UserId, now: Timestamp) -> Result<UserSummary, ApiError> {
    let user = query(AssertSqlSafe(format!("{SELECT} WHERE id = $2")));
    let row = user.bind(now.as_millis()).bind(id.to_string()).fetch_optional(db).await?;
    Ok(read(row.ok_or_else(unknown_user)?)?)
}

fn read(row: AnyRow) -> sqlx::Result<UserSummary> {
    let (banned, user) = (row.count("bans")? > 0, User::read(row)?);
    Ok(UserSummary { profile: user.profile(), banned, created_at: user.created_at })
}
