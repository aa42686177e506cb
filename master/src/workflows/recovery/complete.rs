//! Approving a recovery, and finalising it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use wavry_protocol::api::{RecoveryApproval, RecoveryFinal, RecoveryTicket};

use super::{tickets, token};
use crate::auth::logins::PriorityCaller;
use crate::auth::{accounts, step_up};
use crate::base::error::ApiError;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;
use crate::workflows::ring_changes;

/// Approve a recovery, on the device that it was asked for, with the mail's token and any second
/// factor. A missing or wrong code leaves the token unused.
#[utoipa::path(post, path = "/v1/recovery/approve", security(("user" = [])),
    request_body = RecoveryApproval,
    responses((status = 200, description = "What to finalise", body = RecoveryTicket)))]
pub(super) async fn approve_recovery(
    State(core): State<Arc<Core>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    Body(RecoveryApproval { token, totp_code }): Body<RecoveryApproval>,
) -> Result<Json<RecoveryTicket>, ApiError> {
    let device = caller.device()?;
    let token = token::check(&core.keys, &token).ok_or_else(invalid)?;
    let id =
        tickets::pending(&mut *core.db.read().await?, device, &token, core.clock.now()).await?;
    let id = id.ok_or_else(invalid)?;

    let mut tx = accounts::prove_factor(&core, origin, caller, totp_code).await?;
    let ticket = tickets::approve(&mut tx, id, core.clock.now()).await?.ok_or_else(invalid)?;
    let record = Record::new(Class::Auth, "recovery_approved")
        .by(caller.user)
        .about(device.pseudonym(&core.keys));
    record
        .from(origin)
        .detail(format!("ticket={}", ticket.ticket_id))
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok(Json(ticket))
}

/// Replace the account's ring with one of this device alone. Every other login ends, and so do the
/// account's sessions and the shares that it gave.
#[utoipa::path(post, path = "/v1/recovery/finalise", security(("user" = [])),
    request_body = RecoveryFinal,
    responses((status = 204, description = "The account has its new ring")))]
pub(super) async fn finalise_recovery(
    State(core): State<Arc<Core>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    Body(RecoveryFinal { ticket_id, update }): Body<RecoveryFinal>,
) -> Result<StatusCode, ApiError> {
    let (device, mut tx) = (caller.device()?, caller.write(&core).await?);
    if !tickets::finalise(&mut tx, device, &ticket_id, core.clock.now()).await? {
        return Err(invalid());
    }
    ring_changes::restart(&core, &mut tx, caller, origin, &update).await?;
    step_up::note_recovery(&core.clock, &core.keys, &mut tx, device, origin).await?;
    let record = Record::new(Class::Auth, "recovery_finalised")
        .by(caller.user)
        .about(device.pseudonym(&core.keys));
    record.from(origin).detail(format!("ticket={ticket_id}")).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// One answer for every cause, so that it tells nothing about anyone's tickets.
fn invalid() -> ApiError {
    let detail = "that recovery token or ticket is wrong, used, too old or for another device; \
                  copy it whole, or run `wavry recover` for a new one";
    ApiError::new(403, "invalid_recovery", detail)
}
