//! Setting relay mode and the lockdown.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, query, query_scalar};
use tracing::warn;
use utoipa::ToSchema;

use crate::auth::admins::Admin;
use crate::base::bus::{Event, Topic};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::names;
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::switches::{LOCKDOWN, RELAY_MODE_OFF};
use crate::sessions::revocation::{self, Scope};

/// Begins the lockdown, and drops every device's socket. The caller writes the audit record.
pub(crate) async fn lock_down(tx: &mut Tx, reason: &str) -> sqlx::Result<()> {
    set_fact(tx, LOCKDOWN, Some(reason)).await?;
    tx.publish(Topic::Devices, Event::Resync);
    Ok(())
}

/// How the two switches stand.
#[derive(Serialize, ToSchema)]
pub(super) struct Modes {
    /// Whether leases are issued and renewed.
    relay_mode_enabled: bool,
    /// Whether all but admins and relays are refused.
    lockdown: bool,
    /// Why, if they are.
    lockdown_reason: Option<String>,
}

impl Modes {
    async fn read(db: &mut AnyConnection) -> sqlx::Result<Self> {
        let lockdown_reason = fact(db, LOCKDOWN).await?;
        Ok(Self {
            relay_mode_enabled: fact(db, RELAY_MODE_OFF).await?.is_none(),
            lockdown: lockdown_reason.is_some(),
            lockdown_reason,
        })
    }
}

/// See how relay mode and the lockdown stand.
#[utoipa::path(get, path = "/v1/admin/config", security(("admin" = [])),
    responses((status = 200, description = "The switches", body = Modes)))]
pub(super) async fn show_config(
    State(core): State<Arc<Core>>,
    _: Admin,
) -> Result<Json<Modes>, ApiError> {
    Ok(Json(Modes::read(&mut *core.db.read().await?).await?))
}

/// The body of `POST /v1/admin/config`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    /// While this is off no lease is issued or renewed, so streams stop as theirs run out.
    relay_mode_enabled: bool,
}

/// Turn relay mode on or off.
#[utoipa::path(post, path = "/v1/admin/config", security(("admin" = [])), request_body = Config,
    responses((status = 200, description = "The switches", body = Modes)))]
pub(super) async fn set_config(
    State(core): State<Arc<Core>>,
    admin: Admin,
    Body(Config { relay_mode_enabled }): Body<Config>,
) -> Result<Json<Modes>, ApiError> {
    let mut tx = admin.write(&core).await?;
    set_fact(&mut tx, RELAY_MODE_OFF, (!relay_mode_enabled).then_some("")).await?;
    let event = if relay_mode_enabled { "relay_mode_enabled" } else { "relay_mode_disabled" };
    admin.record(event).write(&core.audit, &mut tx).await?;
    finish(tx, event).await
}

/// The body of `POST /v1/admin/lockdown`. A mistyped field is refused, not passed over.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Lockdown {
    /// Whether to refuse all but admins and relays.
    enabled: bool,
    /// Why, for the audit trail.
    reason: Option<String>,
    /// It can only be true: admins must be able to end the lockdown.
    allow_admin: Option<bool>,
    /// Ends every stream now, and not as its lease runs out.
    #[serde(default)]
    revoke_all: bool,
}

/// Begin or end the lockdown.
#[utoipa::path(post, path = "/v1/admin/lockdown", security(("admin" = [])), request_body = Lockdown,
    responses((status = 200, description = "The switches", body = Modes)))]
pub(super) async fn set_lockdown(
    State(core): State<Arc<Core>>,
    admin: Admin,
    Body(request): Body<Lockdown>,
) -> Result<Json<Modes>, ApiError> {
    if request.allow_admin == Some(false) {
        return Err(ApiError::new(
            400,
            "invalid_lockdown",
            "allow_admin cannot be false, or nobody could end the lockdown",
        ));
    }
    let reason = request.reason.as_deref().map_or(Ok("none given"), names::reason)?;
    let mut tx = admin.write(&core).await?;
    // First, so that peers hear of it before their sockets are dropped.
    let revoked = match request.revoke_all {
        true => revocation::revoke_all(&mut tx, Scope::All, core.clock.now()).await?,
        false => 0,
    };
    let event = match request.enabled {
        true => lock_down(&mut tx, reason).await.map(|()| "lockdown_enabled")?,
        false => set_fact(&mut tx, LOCKDOWN, None).await.map(|()| "lockdown_disabled")?,
    };
    admin
        .record(event)
        .detail(format!("revoked={revoked} reason={reason}"))
        .write(&core.audit, &mut tx)
        .await?;
    finish(tx, event).await
}

async fn finish(mut tx: Tx, event: &str) -> Result<Json<Modes>, ApiError> {
    let modes = Modes::read(&mut tx).await?;
    tx.commit().await?;
    warn!(event, "an admin has moved a switch");
    Ok(Json(modes))
}

async fn fact(db: &mut AnyConnection, name: &str) -> sqlx::Result<Option<String>> {
    query_scalar("SELECT value FROM facts WHERE name = $1").bind(name).fetch_optional(db).await
}

async fn set_fact(tx: &mut Tx, name: &str, value: Option<&str>) -> sqlx::Result<()> {
    query("DELETE FROM facts WHERE name = $1").bind(name).execute(&mut **tx).await?;
    if let Some(value) = value {
        query("INSERT INTO facts (name, value) VALUES ($1, $2)")
            .bind(name)
            .bind(value)
            .execute(&mut **tx)
            .await?;
    }
    Ok(())
}
