//! Asking for a recovery mail.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use sqlx::{AnyConnection, query};
use wavry_protocol::api::RecoveryRequest;
use wavry_protocol::{DeviceId, Timestamp};

use super::state::Recovery;
use super::{mail, tickets, token};
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::base::names;
use crate::base::notify::{Mailer, Notifier};
use crate::base::reloadable::Reloadable;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;
use crate::platform::shared_limits;

/// Have a recovery token mailed to the account, if the device is logged in to it and waits outside
/// its ring. The answer is the same either way, and does not wait for the work.
#[utoipa::path(post, path = "/v1/recovery/request", request_body = RecoveryRequest,
    responses((status = 202, description = "If all is in order, a mail follows")))]
pub(super) async fn request_recovery(
    State(core): State<Arc<Core>>,
    State(notifier): State<Reloadable<Notifier>>,
    State(recovery): State<Arc<Recovery>>,
    origin: Origin,
    Body(RecoveryRequest { email, device_id }): Body<RecoveryRequest>,
) -> Result<StatusCode, ApiError> {
    let notifier = notifier.get();
    core.policy().limits.unauthenticated.charge(origin.source())?;
    if notifier.mail.is_none() {
        let detail = "recovery is off, as this master has no mail server; ask its admin to run \
                      `wavry admin users reset-devices`, after which the next new device to log in starts a ring";
        return Err(ApiError::new(503, "recovery_off", detail));
    }
    if let Ok(place) = recovery.in_progress.clone().try_acquire_owned() {
        core.tasks.clone().spawn(async move {
            if let (Some(mailer), Ok(email)) = (&notifier.mail, names::email(&email)) {
                // An `ApiError` logs its cause when it is made, and nobody is waiting for it.
                let _ = core
                    .stop
                    .run_until_cancelled(work(&core, &recovery, mailer, origin, &email, device_id))
                    .await;
            }
            drop(place);
        });
    }
    Ok(StatusCode::ACCEPTED)
}

async fn work(
    core: &Core,
    recovery: &Recovery,
    mailer: &Mailer,
    origin: Origin,
    email: &str,
    id: DeviceId,
) -> Result<(), ApiError> {
    // A first look, so that strangers do not queue for the write lock.
    let Some(device) = waiting(&mut *core.db.read().await?, email, id, core.clock.now()).await?
    else {
        return Ok(());
    };
    let record = |event| {
        Record::new(Class::Auth, event)
            .by(device.user)
            .about(device.pseudonym(&core.keys))
            .from(origin)
    };
    let (mut tx, (token, digest)) = (core.db.write().await?, token::make(&core.keys));
    if waiting(&mut tx, email, id, core.clock.now()).await? != Some(device) {
        return Ok(());
    }
    let Some(ticket) = tickets::make(&mut tx, device, &digest, core.clock.now()).await? else {
        if shared_limits::is_first_this_hour(
            &core.clock,
            &core.keys,
            &mut tx,
            &format!("recovery limit of {}", device.user),
        )
        .await?
        {
            record("recovery_limit_reached").write(&core.audit, &mut tx).await?;
        }
        return Ok(tx.commit().await?);
    };
    record("recovery_requested")
        .detail(format!("ticket={ticket}"))
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;

    if mailer
        .send(email, mail::SUBJECT, mail::text(&recovery.page.get(), id, &token))
        .await
        .is_err()
    {
        let mut tx = core.db.write().await?;
        tickets::cancel(&mut tx, ticket).await?;
        record("recovery_not_sent")
            .detail(format!("ticket={ticket}"))
            .write(&core.audit, &mut tx)
            .await?;
        tx.commit().await?;
    }
    Ok(())
}

/// The device, if it is logged in to that account and is not in its ring. Guests learn members'
/// ids, so a member's would let them use up the account's tickets.
async fn waiting(
    db: &mut AnyConnection,
    email: &str,
    id: DeviceId,
    now: Timestamp,
) -> sqlx::Result<Option<DeviceRef>> {
    let row = query(
        "SELECT devices.user_id FROM users JOIN devices ON devices.user_id = users.id
         JOIN logins ON logins.user_id = users.id AND logins.device_id = devices.id
         WHERE users.email = $1 AND devices.id = $2 AND devices.approved = 0
         AND logins.expires_at > $3 LIMIT 1",
    );
    let row = row.bind(email).bind(id.to_string()).bind(now.as_millis()).fetch_optional(db).await?;
    row.map(|row| Ok(DeviceRef { user: row.parse("user_id")?, id })).transpose()
}
