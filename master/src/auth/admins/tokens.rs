//! Admins' tokens. Nobody can make one in another's name, so the audit trail's actor is true.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{Row, query, query_scalar};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;
use wavry_protocol::{Secret, Timestamp};

use super::caller::{Admin, SelfService};
use super::second_factor;
use super::terms::Terms;
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::settings::Settings;
use crate::platform::core::Core;
use crate::platform::http::{Body, Page, Paging, Params};
use crate::platform::keys::digest;

const MAX_PER_ADMIN: i64 = 32;

/// A token that has just been made.
#[derive(Serialize, ToSchema)]
#[schema(as = NewAdminToken)]
pub(super) struct NewToken {
    /// What to revoke it by.
    pub(super) id: Uuid,
    /// Shown this once.
    pub(super) token: Secret,
    /// When it ends.
    pub(super) expires_at: Timestamp,
}

pub(super) fn longest_life(settings: &Settings) -> Duration {
    Duration::from_secs(settings.admins.admin_token_life_secs)
}

pub(super) async fn issue(
    tx: &mut Tx,
    admin: Uuid,
    note: Option<&str>,
    now: Timestamp,
    life: Duration,
) -> sqlx::Result<NewToken> {
    let new = NewToken { id: Uuid::new_v4(), token: Secret::random(), expires_at: now + life };
    query(
        "INSERT INTO admin_tokens (id, admin_id, digest, note, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6)",
    )
    .bind(new.id.to_string())
    .bind(admin.to_string())
    .bind(digest(new.token.expose()))
    .bind(note.map(str::to_owned))
    .bind(now.as_millis())
    .bind(new.expires_at.as_millis())
    .execute(&mut **tx)
    .await?;
    Ok(new)
}

/// The terms of an admin's next token.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct AdminTokenRequest {
    /// Its life in seconds.
    expires_in: Option<u64>,
    /// What it is for.
    note: Option<String>,
    /// From the authenticator, if you have a second factor.
    totp_code: Option<Secret>,
}

/// Make yourself another token, with a code if you have a second factor.
#[utoipa::path(post, path = "/v1/admin/me/tokens", security(("admin" = [])),
    request_body = Option<AdminTokenRequest>,
    responses((status = 201, description = "The token", body = NewToken)))]
pub(super) async fn create_own_token(
    State(core): State<Arc<Core>>,
    SelfService(admin): SelfService,
    request: Option<Body<AdminTokenRequest>>,
) -> Result<(StatusCode, Json<NewToken>), ApiError> {
    let AdminTokenRequest { expires_in, note, totp_code } =
        request.map(|Body(request)| request).unwrap_or_default();
    let (terms, longest) = (Terms { expires_in, note }, longest_life(&core.policy().settings));
    let (life, note, now) = (terms.life(longest, longest)?, terms.note()?, core.clock.now());
    // Each token has free guesses at the code, so a session alone must not be able to make more.
    let mut tx = second_factor::prove(&core, &admin, totp_code).await?;
    let held: i64 =
        query_scalar("SELECT COUNT(*) FROM admin_tokens WHERE admin_id = $1 AND expires_at > $2")
            .bind(admin.id.to_string())
            .bind(now.as_millis())
            .fetch_one(&mut *tx)
            .await?;
    if held >= MAX_PER_ADMIN {
        let detail = format!("an admin can hold {MAX_PER_ADMIN} tokens; revoke one first");
        return Err(ApiError::new(409, "too_many_tokens", detail));
    }
    let new = issue(&mut tx, admin.id, note, now, life).await?;
    let detail = format!("token={} with={} expires_at={}", new.id, admin.token_id, new.expires_at);
    admin
        .record("admin_token_created")
        .about(admin.id)
        .detail(detail)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(new)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    /// Only the tokens of the admin with this name.
    admin: Option<String>,
}

/// What is known of a token, which is not the token.
#[derive(Serialize, ToSchema)]
pub(super) struct AdminToken {
    /// What to revoke it by.
    id: Uuid,
    /// Whose it is.
    admin: String,
    /// What it is for.
    note: Option<String>,
    /// Whether this request came by it.
    current: bool,
    /// Wrong codes shown with it since the last right one. Many mean that it has been stolen.
    wrong_codes: u64,
    /// When it was made.
    created_at: Timestamp,
    /// When it ends.
    expires_at: Timestamp,
}

/// List every admin's unexpired tokens.
#[utoipa::path(get, path = "/v1/admin/tokens", security(("admin" = [])), params(Filter, Paging),
    responses((status = 200, description = "A page of tokens", body = Page<AdminToken>)))]
pub(super) async fn list_admin_tokens(
    State(core): State<Arc<Core>>,
    admin: Admin,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<AdminToken>>, ApiError> {
    let rows = query(
        "SELECT t.*, admins.name FROM admin_tokens t JOIN admins ON admins.id = t.admin_id
         WHERE t.expires_at > $1 AND t.id > $2 AND ($3 IS NULL OR admins.name = $3)
         ORDER BY t.id LIMIT $4",
    )
    .bind(core.clock.now().as_millis())
    .bind(paging.cursor())
    .bind(filter.admin.map(|name| name.trim().to_ascii_lowercase()))
    .bind(paging.rows())
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let read = |row: &AnyRow| {
        let id = row.parse("id")?;
        Ok(AdminToken {
            id,
            admin: row.try_get("name")?,
            note: row.try_get("note")?,
            current: id == admin.token_id,
            wrong_codes: row.count("wrong_codes")?,
            created_at: row.time("created_at")?,
            expires_at: row.time("expires_at")?,
        })
    };
    let tokens = rows.iter().map(read).collect::<sqlx::Result<_>>()?;
    Ok(Json(paging.page(tokens, |token| token.id.to_string())))
}

/// Revoke any admin's token, and end its sessions.
#[utoipa::path(delete, path = "/v1/admin/tokens/{id}", security(("admin" = [])),
    params(("id" = Uuid, Path, description = "The token")),
    responses((status = 204, description = "The token is revoked")))]
pub(super) async fn revoke_admin_token(
    State(core): State<Arc<Core>>,
    admin: Admin,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    revoke(&core, &admin, id, None).await
}

/// Revoke one of your own tokens, and end its sessions.
#[utoipa::path(delete, path = "/v1/admin/me/tokens/{id}", security(("admin" = [])),
    params(("id" = Uuid, Path, description = "The token")),
    responses((status = 204, description = "The token is revoked")))]
pub(super) async fn revoke_own_token(
    State(core): State<Arc<Core>>,
    SelfService(admin): SelfService,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    revoke(&core, &admin, id, Some(admin.id)).await
}

async fn revoke(
    core: &Core,
    admin: &Admin,
    id: Result<Path<Uuid>, PathRejection>,
    only_of: Option<Uuid>,
) -> Result<StatusCode, ApiError> {
    let unknown = || ApiError::new(404, "unknown_token", "there is no such token");
    let Path(id) = id.map_err(|_| unknown())?;
    let mut tx = admin.write(core).await?;
    let owners: Vec<String> = query_scalar(
        "DELETE FROM admin_tokens WHERE id = $1 AND ($2 IS NULL OR admin_id = $2)
         RETURNING admin_id",
    )
    .bind(id.to_string())
    .bind(only_of.map(|owner| owner.to_string()))
    .fetch_all(&mut *tx)
    .await?;
    let record = admin.record("admin_token_revoked").about(owners.first().ok_or_else(unknown)?);
    record.detail(format!("token={id}")).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
