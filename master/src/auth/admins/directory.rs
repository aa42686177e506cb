//! Who the admins are.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row, query, query_scalar};
use utoipa::ToSchema;
use uuid::Uuid;
use wavry_protocol::Timestamp;

use super::caller::Admin;
use super::role::Role;
use super::terms::Terms;
use super::tokens::{self, NewToken};
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::names;
use crate::platform::core::Core;
use crate::platform::http::{Body, Page, Paging, Params};

const MAX_ADMINS: i64 = 1000;
pub(super) const NAME_RULE: &str = "an admin's name is 1 to 32 letters, digits, dots, hyphens and \
                                    underscores, and begins with a letter or digit";

/// An admin.
#[derive(Serialize, ToSchema)]
pub(super) struct AdminProfile {
    /// The actor in the audit trail.
    pub(super) id: Uuid,
    /// Unique, and in lower case.
    name: String,
    role: Role,
    /// Whether a token needs a code to go with it.
    totp_enabled: bool,
    /// When they became one.
    created_at: Timestamp,
}

impl AdminProfile {
    pub(super) async fn find(db: &mut AnyConnection, name: &str) -> sqlx::Result<Option<Self>> {
        let row = query("SELECT * FROM admins WHERE name = $1").bind(name).fetch_optional(db);
        row.await?.as_ref().map(Self::read).transpose()
    }

    async fn at(tx: &mut Tx, path: Result<Path<String>, PathRejection>) -> Result<Self, ApiError> {
        let name = path.ok().and_then(|Path(text)| name(&text)).ok_or_else(unknown)?;
        Self::find(tx, &name).await?.ok_or_else(unknown)
    }

    fn read(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.parse("id")?,
            name: row.try_get("name")?,
            role: Role::read(row)?,
            totp_enabled: row.try_get::<Option<String>, _>("totp_secret")?.is_some(),
            created_at: row.time("created_at")?,
        })
    }
}

/// The one form of an admin's name, if `text` can be one.
pub(super) fn name(text: &str) -> Option<String> {
    names::username(text).ok().map(str::to_ascii_lowercase)
}

fn unknown() -> ApiError {
    ApiError::new(404, "unknown_admin", "no admin has that name")
}

pub(super) async fn insert(
    tx: &mut Tx,
    name: &str,
    role: Role,
    now: Timestamp,
) -> sqlx::Result<Uuid> {
    let id = Uuid::new_v4();
    query("INSERT INTO admins (id, name, role, created_at) VALUES ($1, $2, $3, $4)")
        .bind(id.to_string())
        .bind(name)
        .bind(role.name())
        .bind(now.as_millis())
        .execute(&mut **tx)
        .await?;
    Ok(id)
}

/// See who you are.
#[utoipa::path(get, path = "/v1/admin/me", security(("admin" = [])),
    responses((status = 200, description = "The caller", body = AdminProfile)))]
pub(super) async fn show_myself(
    State(core): State<Arc<Core>>,
    admin: Admin,
) -> Result<Json<AdminProfile>, ApiError> {
    let profile = AdminProfile::find(&mut *core.db.read().await?, &admin.name).await?;
    profile.map(Json).ok_or_else(unknown)
}

/// List the admins, by name.
#[utoipa::path(get, path = "/v1/admin/admins", security(("admin" = [])), params(Paging),
    responses((status = 200, description = "A page of admins", body = Page<AdminProfile>)))]
pub(super) async fn list_admins(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<AdminProfile>>, ApiError> {
    let rows = query("SELECT * FROM admins WHERE name > $1 ORDER BY name LIMIT $2")
        .bind(paging.cursor())
        .bind(paging.rows())
        .fetch_all(&mut *core.db.read().await?)
        .await?;
    let admins = rows.iter().map(AdminProfile::read).collect::<Result<_, _>>()?;
    Ok(Json(paging.page(admins, |admin| admin.name.clone())))
}

/// The body of `POST /v1/admin/admins`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewAdmin {
    /// What to call them. Case does not matter.
    name: String,
    role: Role,
    /// The life of their first token, in seconds.
    expires_in: Option<u64>,
}

/// Add an admin.
#[utoipa::path(post, path = "/v1/admin/admins", security(("admin" = [])), request_body = NewAdmin,
    responses((status = 201, description = "Their first token", body = NewToken)))]
pub(super) async fn add_admin(
    State(core): State<Arc<Core>>,
    admin: Admin,
    Body(request): Body<NewAdmin>,
) -> Result<(StatusCode, Json<NewToken>), ApiError> {
    let name = name(&request.name).ok_or(ApiError::new(400, "invalid_admin_name", NAME_RULE))?;
    let longest = tokens::longest_life(&core.policy().settings);
    let life = Terms { expires_in: request.expires_in, note: None }.life(longest, longest)?;
    let mut tx = admin.write(&core).await?;
    if AdminProfile::find(&mut tx, &name).await?.is_some() {
        return Err(ApiError::new(409, "admin_name_taken", "an admin has that name already"));
    }
    let admins: i64 = query_scalar("SELECT COUNT(*) FROM admins").fetch_one(&mut *tx).await?;
    if admins >= MAX_ADMINS {
        let detail = format!("there can be {MAX_ADMINS} admins; remove one first");
        return Err(ApiError::new(409, "too_many_admins", detail));
    }
    let now = core.clock.now();
    let id = insert(&mut tx, &name, request.role, now).await?;
    let token = tokens::issue(&mut tx, id, None, now, life).await?;
    let detail = format!("name={name} role={} token={}", request.role.name(), token.id);
    admin.record("admin_created").about(id).detail(detail).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(token)))
}

/// The body of `POST /v1/admin/admins/{name}/role`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewRole {
    role: Role,
}

/// Change an admin's role, for all their tokens and sessions at once.
#[utoipa::path(post, path = "/v1/admin/admins/{name}/role", security(("admin" = [])),
    params(("name" = String, Path, description = "The admin")), request_body = NewRole,
    responses((status = 200, description = "The admin", body = AdminProfile)))]
pub(super) async fn set_role(
    State(core): State<Arc<Core>>,
    admin: Admin,
    name: Result<Path<String>, PathRejection>,
    Body(NewRole { role }): Body<NewRole>,
) -> Result<Json<AdminProfile>, ApiError> {
    let mut tx = admin.write(&core).await?;
    let target = AdminProfile::at(&mut tx, name).await?;
    query("UPDATE admins SET role = $1 WHERE id = $2")
        .bind(role.name())
        .bind(target.id.to_string())
        .execute(&mut *tx)
        .await?;
    check_one_is_left(&mut tx).await?;
    let detail = format!("name={} role={}", target.name, role.name());
    admin
        .record("admin_role_changed")
        .about(target.id)
        .detail(detail)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(Json(AdminProfile { role, ..target }))
}

/// Remove an admin, with their tokens, sessions and second factor.
#[utoipa::path(delete, path = "/v1/admin/admins/{name}", security(("admin" = [])),
    params(("name" = String, Path, description = "The admin")),
    responses((status = 204, description = "The admin is gone")))]
pub(super) async fn remove_admin(
    State(core): State<Arc<Core>>,
    admin: Admin,
    name: Result<Path<String>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    let mut tx = admin.write(&core).await?;
    let target = AdminProfile::at(&mut tx, name).await?;
    query("DELETE FROM admins WHERE id = $1").bind(target.id.to_string()).execute(&mut *tx).await?;
    check_one_is_left(&mut tx).await?;
    let detail = format!("name={}", target.name);
    admin
        .record("admin_removed")
        .about(target.id)
        .detail(detail)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn check_one_is_left(tx: &mut Tx) -> Result<(), ApiError> {
    let full = query("SELECT id FROM admins WHERE role = $1 LIMIT 1").bind(Role::Full.name());
    let detail = "this is the last full admin; add another first";
    full.fetch_optional(&mut **tx).await?.map(drop).ok_or(ApiError::new(409, "last_admin", detail))
}
