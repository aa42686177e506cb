//! The routes by which admins make, list and withdraw invitations and enrolment tokens.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{FromRef, Path, State};
use axum::http::StatusCode;
use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{Row, query, query_scalar};
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;
use wavry_protocol::{Secret, Timestamp};

use super::{Kind, USUAL_LIFE, issue};
use crate::auth::admins::{Admin, Terms};
use crate::base::clock::DAY;
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::{Body, Page, Paging, Params, RouterState, Routes};

const LONGEST_LIFE: Duration = Duration::from_secs(365 * DAY.as_secs());
const MAX_UNUSED: i64 = 100_000;

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new()
        .routes(routes!(create_invite, list_invites))
        .routes(routes!(withdraw_invite))
        .routes(routes!(create_enrollment, list_enrollments))
        .routes(routes!(withdraw_enrollment))
}

/// A new invitation.
#[derive(Serialize, ToSchema)]
struct Invitation {
    /// What to withdraw it by.
    id: Uuid,
    /// Admits one user.
    invite: Secret,
    /// Its life in seconds.
    expires_in: u64,
}

/// A new enrolment token.
#[derive(Serialize, ToSchema)]
struct Enrollment {
    /// What to withdraw it by.
    id: Uuid,
    /// Makes one relay trusted.
    enroll_token: Secret,
    /// Its life in seconds.
    expires_in: u64,
}

/// What is known of an unused invitation or enrolment token, which is not its secret.
#[derive(Serialize, ToSchema)]
struct Voucher {
    /// What to withdraw it by.
    id: Uuid,
    /// What or whom it is for.
    note: Option<String>,
    /// The admin's name; null if the master's own program made it.
    created_by: Option<String>,
    /// When it was made.
    created_at: Timestamp,
    /// When it ends.
    expires_at: Timestamp,
}

/// Invite a user, within a week unless the body says otherwise.
#[utoipa::path(post, path = "/v1/admin/invites", security(("admin" = [])),
    request_body = Option<Terms>,
    responses((status = 201, description = "The invitation", body = Invitation)))]
async fn create_invite(
    State(core): State<Arc<Core>>,
    admin: Admin,
    terms: Option<Body<Terms>>,
) -> Result<(StatusCode, Json<Invitation>), ApiError> {
    let (id, invite, expires_in) = create(&core, &admin, Kind::Invite, terms).await?;
    Ok((StatusCode::CREATED, Json(Invitation { id, invite, expires_in })))
}

/// Make a token with which a relay registers as trusted, within a week unless the body says otherwise.
#[utoipa::path(post, path = "/v1/admin/enrollments", security(("admin" = [])),
    request_body = Option<Terms>,
    responses((status = 201, description = "The token", body = Enrollment)))]
async fn create_enrollment(
    State(core): State<Arc<Core>>,
    admin: Admin,
    terms: Option<Body<Terms>>,
) -> Result<(StatusCode, Json<Enrollment>), ApiError> {
    let (id, enroll_token, expires_in) = create(&core, &admin, Kind::Enrollment, terms).await?;
    Ok((StatusCode::CREATED, Json(Enrollment { id, enroll_token, expires_in })))
}

/// List the invitations that can still be used.
#[utoipa::path(get, path = "/v1/admin/invites", security(("admin" = [])), params(Paging),
    responses((status = 200, description = "A page of invitations", body = Page<Voucher>)))]
async fn list_invites(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Voucher>>, ApiError> {
    list(&core, Kind::Invite, &paging).await
}

/// List the enrolment tokens that can still be used.
#[utoipa::path(get, path = "/v1/admin/enrollments", security(("admin" = [])), params(Paging),
    responses((status = 200, description = "A page of enrolment tokens", body = Page<Voucher>)))]
async fn list_enrollments(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Voucher>>, ApiError> {
    list(&core, Kind::Enrollment, &paging).await
}

/// Withdraw an unused invitation.
#[utoipa::path(delete, path = "/v1/admin/invites/{id}", security(("admin" = [])),
    params(("id" = Uuid, Path, description = "The invitation")),
    responses((status = 204, description = "It is withdrawn")))]
async fn withdraw_invite(
    State(core): State<Arc<Core>>,
    admin: Admin,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    withdraw(&core, &admin, Kind::Invite, id).await
}

/// Withdraw an unused enrolment token.
#[utoipa::path(delete, path = "/v1/admin/enrollments/{id}", security(("admin" = [])),
    params(("id" = Uuid, Path, description = "The enrolment token")),
    responses((status = 204, description = "It is withdrawn")))]
async fn withdraw_enrollment(
    State(core): State<Arc<Core>>,
    admin: Admin,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    withdraw(&core, &admin, Kind::Enrollment, id).await
}

async fn create(
    core: &Core,
    admin: &Admin,
    kind: Kind,
    terms: Option<Body<Terms>>,
) -> Result<(Uuid, Secret, u64), ApiError> {
    let terms = terms.map(|Body(terms)| terms).unwrap_or_default();
    let (life, note) = (terms.life(USUAL_LIFE, LONGEST_LIFE)?, terms.note()?);
    let mut tx = admin.write(core).await?;
    let unused: i64 = query_scalar("SELECT COUNT(*) FROM vouchers").fetch_one(&mut *tx).await?;
    if unused >= MAX_UNUSED {
        let detail = format!("{MAX_UNUSED} invitations and enrolment tokens are unused already");
        return Err(ApiError::new(409, "too_many_vouchers", detail));
    }
    let (id, secret) = issue(core, tx, Some(admin), kind, life, note).await?;
    Ok((id, secret, life.as_secs()))
}

async fn list(core: &Core, kind: Kind, paging: &Paging) -> Result<Json<Page<Voucher>>, ApiError> {
    let rows = query(
        "SELECT * FROM vouchers WHERE kind = $1 AND expires_at > $2 AND id > $3
         ORDER BY id LIMIT $4",
    )
    .bind(kind.name())
    .bind(core.clock.now().as_millis())
    .bind(paging.cursor())
    .bind(paging.rows())
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let read = |row: &AnyRow| {
        Ok(Voucher {
            id: row.parse("id")?,
            note: row.try_get("note")?,
            created_by: row.try_get("created_by")?,
            created_at: row.time("created_at")?,
            expires_at: row.time("expires_at")?,
        })
    };
    let vouchers = rows.iter().map(read).collect::<sqlx::Result<_>>()?;
    Ok(Json(paging.page(vouchers, |voucher| voucher.id.to_string())))
}

async fn withdraw(
    core: &Core,
    admin: &Admin,
    kind: Kind,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    let unknown =
        || ApiError::new(404, "unknown_voucher", "there is none with that id, or it has been used");
    let Path(id) = id.map_err(|_| unknown())?;
    let mut tx = admin.write(core).await?;
    let voucher = query("DELETE FROM vouchers WHERE id = $1 AND kind = $2").bind(id.to_string());
    if voucher.bind(kind.name()).execute(&mut *tx).await?.rows_affected() == 0 {
        return Err(unknown());
    }
    admin
        .record("voucher_withdrawn")
        .about(id)
        .detail(kind.name())
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
