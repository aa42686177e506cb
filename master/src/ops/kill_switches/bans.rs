//! Banning users and relays, and lifting bans.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{Row, query};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;
use wavry_protocol::Timestamp;

use crate::auth::admins::Admin;
use crate::auth::logins;
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::names;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::{Body, Page, Paging, Params};
use crate::platform::switches::Target;
use crate::sessions::revocation::{self, Scope};

/// What kind of party a ban is on.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum TargetType {
    /// An account.
    User,
    /// A relay.
    Relay,
}

/// The body of `POST /v1/admin/bans`. A mistyped field is refused, not passed over.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewBan {
    target_type: TargetType,
    /// The user's id or the relay's.
    target_id: String,
    /// Why, for other admins.
    reason: String,
    /// When it lifts by itself; never, if null.
    expires_at: Option<Timestamp>,
}

impl NewBan {
    fn target(&self) -> Option<Target> {
        match self.target_type {
            TargetType::User => self.target_id.trim().parse().ok().map(Target::User),
            TargetType::Relay => self.target_id.trim().parse().ok().map(Target::Relay),
        }
    }
}

/// A ban.
#[derive(Serialize, ToSchema)]
pub(super) struct Ban {
    /// What to lift it by.
    id: Uuid,
    #[serde(flatten)]
    terms: NewBan,
    /// When it began.
    created_at: Timestamp,
}

impl Ban {
    fn read(row: &AnyRow) -> sqlx::Result<Self> {
        let is_user = row.try_get::<String, _>("target_type")? == "user";
        let terms = NewBan {
            target_type: if is_user { TargetType::User } else { TargetType::Relay },
            target_id: row.try_get("target_id")?,
            reason: row.try_get("reason")?,
            expires_at: row.try_get::<Option<i64>, _>("expires_at")?.map(Timestamp::from_millis),
        };
        Ok(Self { id: row.parse("id")?, terms, created_at: row.time("created_at")? })
    }
}

/// Ban a user or a relay. Its sessions are revoked, and a user's logins end.
#[utoipa::path(post, path = "/v1/admin/bans", security(("admin" = [])), request_body = NewBan,
    responses((status = 201, description = "The ban", body = Ban)))]
pub(super) async fn create_ban(
    State(core): State<Arc<Core>>,
    admin: Admin,
    Body(mut terms): Body<NewBan>,
) -> Result<(StatusCode, Json<Ban>), ApiError> {
    let (id, now) = (Uuid::new_v4(), core.clock.now());
    let unknown =
        || ApiError::new(404, "unknown_target", "no user or relay of that kind has that id");
    let target = terms.target().ok_or_else(unknown)?;
    (terms.target_id, terms.reason) = (target.id(), names::reason(&terms.reason)?.to_owned());
    if terms.expires_at.is_some_and(|end| end <= now) {
        return Err(ApiError::new(400, "invalid_expiry", "expires_at has passed already"));
    }
    let (kind, exists) = match target {
        Target::User(_) => ("user", "SELECT id FROM users WHERE id = $1"),
        Target::Relay(_) => ("relay", "SELECT id FROM relays WHERE id = $1"),
    };

    let mut tx = admin.write(&core).await?;
    query(exists).bind(target.id()).fetch_optional(&mut *tx).await?.ok_or_else(unknown)?;
    query(
        "INSERT INTO bans (id, target_type, target_id, reason, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6)",
    )
    .bind(id.to_string())
    .bind(kind)
    .bind(target.id())
    .bind(terms.reason.as_str())
    .bind(now.as_millis())
    .bind(terms.expires_at.map(Timestamp::as_millis))
    .execute(&mut *tx)
    .await?;
    // Sessions first, so that peers hear of it before their sockets go with their logins.
    let revoked = revocation::revoke_all(&mut tx, Scope::Of(target), now).await?;
    if let Target::User(user) = target {
        logins::end_all(&mut tx, user).await?;
    }
    let detail = format!("ban={id} revoked={revoked} reason={}", terms.reason);
    admin
        .record("ban_created")
        .about(target.id())
        .detail(detail)
        .write(&core.audit, &mut tx)
        .await?;
    record(target, true).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(Ban { id, terms, created_at: now })))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    /// Only the ban with this id, or the bans on the user or relay that has it.
    about: Option<String>,
}

/// List the bans in force.
#[utoipa::path(get, path = "/v1/admin/bans", security(("admin" = [])), params(Filter, Paging),
    responses((status = 200, description = "A page of bans", body = Page<Ban>)))]
pub(super) async fn list_bans(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Ban>>, ApiError> {
    let rows = query(
        "SELECT * FROM bans WHERE id > $1 AND (expires_at IS NULL OR expires_at > $2)
         AND ($4 IS NULL OR $4 IN (id, target_id)) ORDER BY id LIMIT $3",
    )
    .bind(paging.cursor())
    .bind(core.clock.now().as_millis())
    .bind(paging.rows())
    .bind(filter.about)
    .fetch_all(&mut *core.db.read().await?)
    .await?;
    let bans = rows.iter().map(Ban::read).collect::<Result<_, _>>()?;
    Ok(Json(paging.page(bans, |ban| ban.id.to_string())))
}

/// Lift a ban. The sessions and logins that it ended stay ended.
#[utoipa::path(delete, path = "/v1/admin/bans/{id}", security(("admin" = [])),
    params(("id" = Uuid, Path, description = "The ban")),
    responses((status = 204, description = "The ban is lifted")))]
pub(super) async fn lift_ban(
    State(core): State<Arc<Core>>,
    admin: Admin,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    let unknown = || ApiError::new(404, "unknown_ban", "there is no such ban");
    let Path(id) = id.map_err(|_| unknown())?;
    let mut tx = admin.write(&core).await?;
    let row = query("DELETE FROM bans WHERE id = $1 RETURNING *")
        .bind(id.to_string())
        .fetch_all(&mut *tx)
        .await?;
    let target = Ban::read(row.first().ok_or_else(unknown)?)?.terms.target().ok_or_else(unknown)?;
    admin
        .record("ban_lifted")
        .about(target.id())
        .detail(format!("ban={id}"))
        .write(&core.audit, &mut tx)
        .await?;
    record(target, false).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    query("DELETE FROM bans WHERE expires_at <= $1")
        .bind(now.as_millis())
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// The record that goes with a ban's start or end, in the target's own class.
fn record(target: Target, banned: bool) -> Record {
    let record = match (target, banned) {
        (Target::User(_), true) => Record::new(Class::Auth, "account_suspended"),
        (Target::User(_), false) => Record::new(Class::Auth, "account_ban_lifted"),
        (Target::Relay(_), true) => {
            Record::new(Class::Relay, "relay_state_changed").detail("banned: by an admin")
        }
        (Target::Relay(_), false) => {
            Record::new(Class::Relay, "relay_state_changed").detail("ban lifted: by an admin")
        }
    };
    record.about(target.id())
}
