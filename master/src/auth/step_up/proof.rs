//! Giving the second factor, which then lasts a while.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use sqlx::{AnyConnection, query};
use wavry_protocol::api::{Code, SteppedUp};

use super::profile;
use crate::auth::accounts;
use crate::auth::logins::{Caller, PriorityCaller};
use crate::base::clock::Clock;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::LoginId;
use crate::base::settings::Settings;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;

/// Give a code of any of the account's factors, or a recovery code, after `step_up_required`.
#[utoipa::path(post, path = "/v1/auth/step-up", security(("user" = [])), request_body = Code,
    responses((status = 200, description = "This login is not asked for a while", body = SteppedUp)))]
pub(super) async fn step_up(
    State(core): State<Arc<Core>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    Body(Code { code }): Body<Code>,
) -> Result<Json<SteppedUp>, ApiError> {
    let mut tx = accounts::prove_factor(&core, origin, caller, Some(code)).await?;
    // Or it would count once a factor was added.
    if accounts::factors_of(&mut tx, caller.user).await?.is_empty() {
        return Err(accounts::no_factor());
    }
    note(&core.clock, &mut tx, caller.id).await?;
    let record = Record::new(Class::Auth, "stepped_up").by(caller.user).about(caller.id);
    record.from(origin).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(SteppedUp { until: core.clock.now() + life(&core.policy().settings) }))
}

/// Notes a login by password. If that took a code, it counts as a step-up.
pub(crate) async fn note_login(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    login: Caller,
    origin: Origin,
    gave_code: bool,
) -> sqlx::Result<()> {
    if let Ok(device) = login.device() {
        profile::note(clock, keys, tx, device, origin, 0).await?;
    }
    if gave_code {
        note(clock, tx, login.id).await?;
    }
    Ok(())
}

pub(super) async fn is_fresh(
    clock: &Clock,
    settings: &Settings,
    db: &mut AnyConnection,
    login: LoginId,
) -> sqlx::Result<bool> {
    let row = query("SELECT at FROM step_ups WHERE login_id = $1 AND at > $2 AND at < $3")
        .bind(login.to_string())
        .bind((clock.now() - life(settings)).as_millis())
        .bind((clock.now() + life(settings)).as_millis());
    Ok(row.fetch_optional(db).await?.is_some())
}

async fn note(clock: &Clock, tx: &mut Tx, login: LoginId) -> sqlx::Result<()> {
    query("INSERT INTO step_ups (login_id, at) VALUES ($1, $2) ON CONFLICT (login_id) DO UPDATE SET at = $2")
        .bind(login.to_string())
        .bind(clock.now().as_millis())
        .execute(&mut **tx)
        .await
        .map(drop)
}

fn life(settings: &Settings) -> Duration {
    Duration::from_secs(settings.risk.step_up_life_secs.into())
}
