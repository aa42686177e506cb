//! Approving a recovery, and finalising it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use wavry_protocol::api::{RecoveryApproval, RecoveryFinal, RecoveryTicket};

use super::{tickets, token};
use crate::accounts::{self, Recovering};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::http::{Body, Origin, Refusal};
use crate::{ring, step_up};

/// Approve a recovery, on the device that it was asked for, with the mail's token and any second
/// factor. A missing or wrong code leaves the token unused.
#[utoipa::path(post, path = "/v1/recovery/approve", security(("user" = [])),
    request_body = RecoveryApproval,
    responses((status = 200, description = "What to finalise", body = RecoveryTicket)))]
pub(super) async fn approve_recovery(
    State(app): State<Arc<App>>,
    origin: Origin,
    Recovering(caller): Recovering,
    Body(RecoveryApproval { token, totp_code }): Body<RecoveryApproval>,
) -> Result<Json<RecoveryTicket>, Refusal> {
    let device = caller.device()?;
    let token = token::check(&app.keys, &token).ok_or_else(invalid)?;
    let id = tickets::pending(&mut *app.db.read().await?, device, &token, app.clock.now()).await?;
    let id = id.ok_or_else(invalid)?;

    let mut tx = accounts::prove_factor(&app, origin, caller, totp_code).await?;
    let ticket = tickets::approve(&mut tx, id, app.clock.now()).await?.ok_or_else(invalid)?;
    let record =
        Record::new(Class::Auth, "recovery_approved").by(caller.user).about(device.pseudonym(&app));
    record.from(origin).detail(format!("ticket={}", ticket.ticket_id)).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(ticket))
}

/// Replace the account's ring with one of this device alone. Every other login ends, and so do the
/// account's sessions and the shares that it gave.
#[utoipa::path(post, path = "/v1/recovery/finalise", security(("user" = [])),
    request_body = RecoveryFinal,
    responses((status = 204, description = "The account has its new ring")))]
pub(super) async fn finalise_recovery(
    State(app): State<Arc<App>>,
    origin: Origin,
    Recovering(caller): Recovering,
    Body(RecoveryFinal { ticket_id, update }): Body<RecoveryFinal>,
) -> Result<StatusCode, Refusal> {
    let (device, mut tx) = (caller.device()?, caller.write(&app).await?);
    if !tickets::finalise(&mut tx, device, &ticket_id, app.clock.now()).await? {
        return Err(invalid());
    }
    ring::restart(&app, &mut tx, caller, origin, &update).await?;
    step_up::note_recovery(&app, &mut tx, device, origin).await?;
    let record = Record::new(Class::Auth, "recovery_finalised")
        .by(caller.user)
        .about(device.pseudonym(&app));
    record.from(origin).detail(format!("ticket={ticket_id}")).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// One answer for every cause, so that it tells nothing about anyone's tickets.
fn invalid() -> Refusal {
    let detail = "that recovery token or ticket is wrong, used, too old or for another device; \
                  copy it whole, or run `wavry recover` for a new one";
    Refusal::new(403, "invalid_recovery", detail)
}
