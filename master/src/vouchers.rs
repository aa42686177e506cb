//! Single-use secrets that an admin hands out: invitations for users, enrolment tokens for relays.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use sqlx::{AnyConnection, query};
use utoipa::ToSchema;
use utoipa_axum::routes;
use wavry_protocol::api::EnrollToken;
use wavry_protocol::{Secret, Timestamp, random_bytes};

use crate::admin::Admin;
use crate::app::App;
use crate::audit::{Class, Record};
use crate::db::Tx;
use crate::http::{Refusal, Routes};
use crate::keys::digest;

const LIFE: Duration = Duration::from_secs(7 * 24 * 60 * 60);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    Invite,
    Enrollment,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Invite => "invite",
            Self::Enrollment => "enrollment",
        }
    }
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(create_invite)).routes(routes!(create_enrollment))
}

/// A new invitation.
#[derive(Serialize, ToSchema)]
struct Invitation {
    /// Admits one user.
    invite: Secret,
    /// Its life in seconds.
    expires_in: u64,
}

/// Invite a user.
#[utoipa::path(post, path = "/v1/admin/invites", security(("admin" = [])),
    responses((status = 201, description = "The invitation", body = Invitation)))]
async fn create_invite(
    State(app): State<Arc<App>>,
    admin: Admin,
) -> Result<(StatusCode, Json<Invitation>), Refusal> {
    let invite = invite(&app, Some(&admin)).await?;
    Ok((StatusCode::CREATED, Json(Invitation { invite, expires_in: LIFE.as_secs() })))
}

/// A new enrolment token.
#[derive(Serialize, ToSchema)]
struct Enrollment {
    /// Makes one relay trusted.
    enroll_token: Secret,
    /// Its life in seconds.
    expires_in: u64,
}

/// Make a token with which a relay registers as trusted.
#[utoipa::path(post, path = "/v1/admin/enrollments", security(("admin" = [])),
    responses((status = 201, description = "The token", body = Enrollment)))]
async fn create_enrollment(
    State(app): State<Arc<App>>,
    admin: Admin,
) -> Result<(StatusCode, Json<Enrollment>), Refusal> {
    let enroll_token = enroll_token(&app, Some(&admin)).await?;
    Ok((StatusCode::CREATED, Json(Enrollment { enroll_token, expires_in: LIFE.as_secs() })))
}

/// With no admin, the program that runs the master is asking.
pub(crate) async fn invite(app: &App, admin: Option<&Admin>) -> sqlx::Result<Secret> {
    issue(app, admin, Kind::Invite).await
}

pub(crate) async fn enroll_token(app: &App, admin: Option<&Admin>) -> sqlx::Result<Secret> {
    let secret = issue(app, admin, Kind::Enrollment).await?;
    Ok(EnrollToken { root_key: app.keys.root_key(), secret }.encode())
}

async fn issue(app: &App, admin: Option<&Admin>, kind: Kind) -> sqlx::Result<Secret> {
    const EVENT: &str = "voucher_issued";
    // Hexadecimal, so that a command line never takes it for a flag.
    let secret = Secret::from(hex::encode(random_bytes::<16>()));
    let mut tx = app.db.write().await?;
    query("INSERT INTO vouchers (digest, kind, expires_at) VALUES ($1, $2, $3)")
        .bind(digest(secret.expose()))
        .bind(kind.name())
        .bind((app.clock.now() + LIFE).as_millis())
        .execute(&mut *tx)
        .await?;
    let record = admin.map_or(Record::new(Class::Admin, EVENT), |admin| admin.record(EVENT));
    record.detail(kind.name()).write(app, &mut tx).await?;
    tx.commit().await?;
    Ok(secret)
}

/// Whether [`spend`] would succeed just now.
pub(crate) async fn is_good(
    db: &mut AnyConnection,
    kind: Kind,
    secret: &Secret,
    now: Timestamp,
) -> sqlx::Result<bool> {
    let row =
        query("SELECT kind FROM vouchers WHERE digest = $1 AND kind = $2 AND expires_at > $3")
            .bind(digest(secret.expose().trim()))
            .bind(kind.name())
            .bind(now.as_millis())
            .fetch_optional(db)
            .await?;
    Ok(row.is_some())
}

/// Uses a voucher up, and says whether it was good.
pub(crate) async fn spend(
    tx: &mut Tx,
    kind: Kind,
    secret: &Secret,
    now: Timestamp,
) -> sqlx::Result<bool> {
    let deleted = query("DELETE FROM vouchers WHERE digest = $1 AND kind = $2 AND expires_at > $3")
        .bind(digest(secret.expose().trim()))
        .bind(kind.name())
        .bind(now.as_millis())
        .execute(&mut **tx)
        .await?;
    Ok(deleted.rows_affected() == 1)
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    let expired = query("DELETE FROM vouchers WHERE expires_at <= $1").bind(now.as_millis());
    expired.execute(&mut **tx).await.map(drop)
}
