//! Canaries: tokens that look like an admin's and open nothing. They are left where a thief would
//! look, so the use of one means that the place has been robbed.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{FromRef, Path, Request, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{Row, query, query_scalar};
use tracing::error;
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;
use wavry_protocol::{Secret, Timestamp};

use crate::auth::admins::Admin;
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::base::names;
use crate::ops::kill_switches;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::{Body, Page, Paging, Params, RouterState, Routes, bearer};
use crate::platform::keys::digest;
use crate::platform::origin::Origin;
use crate::platform::switches;

const MAX_CANARIES: i64 = 1000;
/// Uses this soon after an alert are only counted, so a thief cannot fill the audit trail.
const QUIET: Duration = Duration::from_secs(60);

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new().routes(routes!(create_canary, list_canaries)).routes(routes!(delete_canary))
}

/// The body of `POST /v1/admin/canaries`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewCanary {
    /// Where it will be left.
    name: String,
    /// Whether its use begins the lockdown.
    #[serde(default)]
    lockdown: bool,
}

/// A new canary. Its token is shown only this once.
#[derive(Serialize, ToSchema)]
pub(super) struct MadeCanary {
    id: Uuid,
    token: Secret,
}

/// A canary.
#[derive(Serialize, ToSchema)]
pub(super) struct Canary {
    id: Uuid,
    name: String,
    lockdown: bool,
    created_at: Timestamp,
    /// How many alerts it has raised.
    trips: u64,
    last_tripped_at: Option<Timestamp>,
}

impl Canary {
    fn read(row: &AnyRow) -> sqlx::Result<Self> {
        let last_tripped_at: Option<i64> = row.try_get("last_tripped_at")?;
        Ok(Self {
            id: row.parse("id")?,
            name: row.try_get("name")?,
            lockdown: row.count("lockdown")? != 0,
            created_at: row.time("created_at")?,
            trips: row.count("trips")?,
            last_tripped_at: last_tripped_at.map(Timestamp::from_millis),
        })
    }
}

/// Make a canary token.
#[utoipa::path(post, path = "/v1/admin/canaries", security(("admin" = [])),
    request_body = NewCanary,
    responses((status = 201, description = "The canary", body = MadeCanary)))]
pub(super) async fn create_canary(
    State(core): State<Arc<Core>>,
    admin: Admin,
    Body(request): Body<NewCanary>,
) -> Result<(StatusCode, Json<MadeCanary>), ApiError> {
    let (name, id, token) = (names::canary(&request.name)?, Uuid::new_v4(), Secret::random());
    let mut tx = admin.write(&core).await?;
    let count: i64 = query_scalar("SELECT COUNT(*) FROM canaries").fetch_one(&mut *tx).await?;
    if count >= MAX_CANARIES {
        let detail = format!("there are {MAX_CANARIES} canaries already; delete one first");
        return Err(ApiError::new(409, "too_many_canaries", detail));
    }
    query(
        "INSERT INTO canaries (id, name, token_digest, lockdown, created_at, trips)
         VALUES ($1, $2, $3, $4, $5, 0)",
    )
    .bind(id.to_string())
    .bind(name)
    .bind(digest(token.expose()))
    .bind(i64::from(request.lockdown))
    .bind(core.clock.now().as_millis())
    .execute(&mut *tx)
    .await?;
    admin.record("canary_created").about(id).detail(name).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(MadeCanary { id, token })))
}

/// List the canaries.
#[utoipa::path(get, path = "/v1/admin/canaries", security(("admin" = [])), params(Paging),
    responses((status = 200, description = "A page of canaries", body = Page<Canary>)))]
pub(super) async fn list_canaries(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Canary>>, ApiError> {
    let rows = query("SELECT * FROM canaries WHERE id > $1 ORDER BY id LIMIT $2")
        .bind(paging.cursor())
        .bind(paging.rows())
        .fetch_all(&mut *core.db.read().await?)
        .await?;
    let canaries = rows.iter().map(Canary::read).collect::<sqlx::Result<_>>()?;
    Ok(Json(paging.page(canaries, |canary| canary.id.to_string())))
}

/// Delete a canary.
#[utoipa::path(delete, path = "/v1/admin/canaries/{id}", security(("admin" = [])),
    params(("id" = Uuid, Path, description = "The canary")),
    responses((status = 204, description = "Its token raises no more alerts")))]
pub(super) async fn delete_canary(
    State(core): State<Arc<Core>>,
    admin: Admin,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    let unknown = || ApiError::new(404, "unknown_canary", "there is no such canary");
    let Path(id) = id.map_err(|_| unknown())?;
    let mut tx = admin.write(&core).await?;
    let delete = query("DELETE FROM canaries WHERE id = $1").bind(id.to_string());
    if delete.execute(&mut *tx).await?.rows_affected() == 0 {
        return Err(unknown());
    }
    admin.record("canary_deleted").about(id).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A request whose bearer token has a canary's form, as users' and relays' tokens have not.
pub(crate) struct PossibleCanary {
    token: Secret,
    admins_route: bool,
}

impl PossibleCanary {
    pub(crate) fn of(request: &Request) -> Option<Self> {
        let token = bearer(request.headers());
        (!token.is_empty() && !token.starts_with("v4.local.")).then(|| Self {
            token: token.into(),
            admins_route: request.uri().path().starts_with("/v1/admin/"),
        })
    }

    /// Raises the alert if it is a canary. The answer stays the one that any bad token gets.
    pub(crate) async fn examine(
        self,
        core: &Arc<Core>,
        origin: Option<Origin>,
        answer: StatusCode,
    ) {
        if self.admins_route && answer.is_success() {
            return;
        }
        // A task of its own, so that hanging up does not stop the alert.
        let shared = core.clone();
        let alert = core.tasks.spawn(async move {
            // Making an `ApiError` logs the failure, at a bounded rate.
            trip(&shared, &self.token, origin).await.map_err(ApiError::from)
        });
        let _ = alert.await;
    }
}

/// When any canary that still exists was last used.
pub(crate) async fn last_trip(db: &mut sqlx::AnyConnection) -> sqlx::Result<Option<Timestamp>> {
    let last = sqlx::query_scalar::<_, Option<i64>>("SELECT MAX(last_tripped_at) FROM canaries");
    Ok(last.fetch_one(db).await?.map(Timestamp::from_millis))
}

async fn trip(core: &Core, token: &Secret, origin: Option<Origin>) -> sqlx::Result<()> {
    let mut db = core.db.read().await?;
    let find = query("SELECT * FROM canaries WHERE token_digest = $1").bind(digest(token.expose()));
    let Some(row) = find.fetch_optional(&mut *db).await? else {
        return Ok(());
    };
    let Canary { id, name, lockdown, trips, last_tripped_at, .. } = Canary::read(&row)?;
    core.metrics.canary_trips.inc();
    let must_lock = lockdown && switches::check_lockdown(&mut db).await.is_ok();
    drop(db);
    let now = core.clock.now();
    if !must_lock && last_tripped_at.is_some_and(|at| (at - QUIET..at + QUIET).contains(&now)) {
        return Ok(());
    }
    let mut tx = core.db.write().await?;
    // Of several uses at once, only the first raises the alert.
    let claimed = query(
        "UPDATE canaries SET trips = trips + 1, last_tripped_at = $1 WHERE id = $2 AND trips = $3",
    )
    .bind(now.as_millis())
    .bind(id.to_string())
    .bind(trips.cast_signed())
    .execute(&mut *tx)
    .await?;
    if claimed.rows_affected() == 0 {
        return Ok(());
    }
    error!(%id, ?name, lockdown, "a canary token was used: the place that held it is compromised");
    if must_lock {
        kill_switches::lock_down(&mut tx, &format!("a canary token was used: {name}")).await?;
    }
    let mut record = Record::new(Class::Incident, "canary_tripped").about(id);
    if let Some(origin) = origin {
        record = record.from(origin);
    }
    record.detail(format!("lockdown={lockdown} name={name}")).write(&core.audit, &mut tx).await?;
    tx.commit().await
}
