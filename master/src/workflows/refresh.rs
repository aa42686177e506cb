//! Trading a refresh token for the next pair.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use wavry_protocol::api::{Refresh, Tokens};

use crate::auth::accounts::lockout;
use crate::auth::logins::{self, agent};
use crate::base::error::ApiError;
use crate::base::settings::Signatures;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;
use crate::workflows::eviction;

/// Get new tokens. Using a refresh token twice ends its login.
#[utoipa::path(post, path = "/v1/auth/refresh", request_body = Refresh,
    responses((status = 200, description = "The next tokens", body = Tokens)))]
pub(super) async fn refresh(
    State(core): State<Arc<Core>>,
    origin: Origin,
    headers: HeaderMap,
    Body(Refresh { refresh_token }): Body<Refresh>,
) -> Result<Json<Tokens>, ApiError> {
    let limits = &core.policy().limits;
    let over = || ApiError::new(401, "invalid_refresh_token", "this login is over; log in again");
    let login = logins::find(&mut *core.db.read().await?, &refresh_token, core.clock.now()).await?;
    let login =
        login.ok_or_else(|| limits.unauthenticated.charge_failure(origin.source(), over()))?;
    let bound = agent::of(&mut *core.db.read().await?, login.id).await?;
    if !agent::fits(bound.as_deref(), &headers) {
        return Err(limits.unauthenticated.charge_failure(origin.source(), over()));
    }

    let mut tx = core.db.write().await?;
    if let Some(tokens) = logins::rotate(&core, &mut tx, login, &refresh_token).await? {
        // Charged last, or a thief could spend the allowance to keep a reuse from being noticed.
        limits.refreshes.charge(login.id)?;
        lockout::note_familiar(&core.clock, &core.keys, &mut tx, login, origin).await?;
        tx.commit().await?;
        return Ok(Json(tokens));
    }
    // Two parties hold this login's tokens, and there is no telling which is its owner. The
    // device's key will tell, so it keeps its right to log in.
    if core.policy().settings.signatures == Signatures::Required {
        // A token alone opened none of the device's sessions, so it must not end them.
        logins::end(&mut tx, login).await?;
    } else {
        eviction::cut_off(&mut tx, login, core.clock.now()).await?;
    }
    let record = Record::new(Class::Auth, "refresh_token_reused").by(login.user).about(login.id);
    record.from(origin).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Err(over())
}
