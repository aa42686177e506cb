//! Adding entries to a ring, and acting on them.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use wavry_protocol::api::{CrossedRemoval, MAX_VAULT, RingChange, RingEntry, RingUpdate};
use wavry_protocol::ring::{Digest, Ring, RingError};

use super::precedence;
use crate::auth::logins::{Caller, PriorityCaller};
use crate::auth::step_up::{self, Operation};
use crate::auth::{devices, ring};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;
use crate::platform::switches::Target;
use crate::sessions::revocation::{self, Scope};
use crate::sessions::shares;
use crate::workflows::eviction;

/// How long after its removal a device's own removal of the remover still counts as simultaneous.
const CROSSING: Duration = Duration::from_secs(30);

/// Start the account's ring, or add an entry to it. Removing a device ends its logins and sessions.
#[utoipa::path(post, path = "/v1/ring", security(("user" = [])), request_body = RingUpdate,
    responses((status = 204, description = "The entry is in the ring")))]
pub(super) async fn extend_ring(
    State(core): State<Arc<Core>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    Body(update): Body<RingUpdate>,
) -> Result<StatusCode, ApiError> {
    // An entry that follows none can only start a ring, where there is none.
    let is_guarded = update.entry.previous.is_some();
    if is_guarded {
        step_up::guard(&core, caller, origin, Operation::Ring).await?;
    }
    let (mut tx, now) = (caller.write(&core).await?, core.clock.now());
    let target = match update.entry.change {
        RingChange::Remove { device_id } if is_guarded => Some(device_id),
        _ if precedence::is_claimed(&mut tx, caller.user, now).await? => {
            return Err(moved("another device is being removed; try again in a minute"));
        }
        _ => None,
    };
    let outcome = extend(&core, &mut tx, caller, origin, &update).await;
    match (&outcome, target) {
        (Ok(()), _) => tx.commit().await?,
        (Err(error), Some(target)) if error.code() == "ring_moved" => {
            precedence::claim(&mut tx, caller.device()?, target, now).await?;
            tx.commit().await?;
        }
        (Err(_), _) => {}
    }
    outcome.map(|()| StatusCode::NO_CONTENT)
}

/// Remove the device that removed this entry's author in the last 30 seconds. Both are then out.
/// The author has no login any more, so the entry's own signature is its proof.
#[utoipa::path(post, path = "/v1/ring/crossed", request_body = CrossedRemoval,
    responses((status = 204, description = "The entry is in the ring")))]
pub(super) async fn cross_removal(
    State(core): State<Arc<Core>>,
    origin: Origin,
    Body(CrossedRemoval { user_id, entry }): Body<CrossedRemoval>,
) -> Result<StatusCode, ApiError> {
    let crossed = async |db: &mut sqlx::AnyConnection| {
        let (mut ring, changed_at) = ring::find(db, user_id).await?.ok_or_else(too_late)?;
        let crosses = ring.is_crossed_by(&entry) && core.clock.now() <= changed_at + CROSSING;
        (crosses && ring.append(&entry).is_ok()).then_some(ring).ok_or_else(too_late)
    };
    // A first look, so that strangers do not queue for the write lock. Only failures count, since
    // the remover may be at the same address.
    let first_look = crossed(&mut *core.db.read().await?).await;
    let limit = &core.policy().limits.unauthenticated;
    first_look.map_err(|error| limit.charge_failure(origin.source(), error))?;
    let mut tx = core.db.write().await?;
    let ring = crossed(&mut tx).await?;
    let (_, vault) = ring::with_vault(&mut tx, user_id).await?.ok_or_else(too_late)?;
    apply(&core, &mut tx, origin, &ring, &entry, &vault).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Replaces the account's ring with one that the caller starts. Every other login ends, and so do
/// the account's sessions and the shares that it gave, which the new ring knows nothing of.
pub(crate) async fn restart(
    core: &Core,
    tx: &mut Tx,
    caller: Caller,
    origin: Origin,
    update: &RingUpdate,
) -> Result<(), ApiError> {
    let now = core.clock.now();
    revocation::revoke_all(tx, Scope::Of(Target::User(caller.user)), now).await?;
    eviction::evict_logins(tx, caller.user, |login| login != caller.id, now).await?;
    devices::withdraw_key_logins(tx, caller.user, Some(caller.device()?.id)).await?;
    shares::withdraw_all(tx, caller.user).await?;
    ring::forget(tx, caller.user).await?;
    extend(core, tx, caller, origin, update).await
}

async fn extend(
    core: &Core,
    tx: &mut Tx,
    caller: Caller,
    origin: Origin,
    RingUpdate { entry, vault }: &RingUpdate,
) -> Result<(), ApiError> {
    if entry.author != caller.device()?.id {
        return Err(invalid("its author is not this device"));
    }
    if vault.len() > MAX_VAULT || Digest::of(vault) != entry.vault {
        return Err(invalid("the vault is over 1 MiB, or is not the one that it names"));
    }
    let ring = match ring::find(tx, caller.user).await? {
        Some((mut ring, _)) => ring.append(entry).map(|()| ring),
        None => Ring::start(entry),
    };
    match ring {
        Ok(ring) if ring.user_id() == caller.user => {
            apply(core, tx, origin, &ring, entry, vault).await
        }
        Ok(_) => Err(invalid("it is for another account")),
        Err(RingError::OutOfPlace) => {
            Err(moved("another device has just changed the ring; try again"))
        }
        Err(error) => Err(invalid(error)),
    }
}

async fn apply(
    core: &Core,
    tx: &mut Tx,
    origin: Origin,
    ring: &Ring,
    entry: &RingEntry,
    vault: &str,
) -> Result<(), ApiError> {
    let (user, now) = (ring.user_id(), core.clock.now());
    ring::save(tx, ring, entry, vault, now).await?;
    let (event, id) = match entry.change {
        RingChange::Start { device, .. } => ("ring_started", device.id()),
        RingChange::Add { device, .. } => ("device_approved", device.id()),
        RingChange::Remove { device_id } => ("device_removed", device_id),
        RingChange::Sync => ("vault_changed", entry.author),
        _ => return Err(invalid("this master does not know that kind of change")),
    };
    let device = DeviceRef { user, id };
    if ring.member(id).is_none() {
        eviction::remove_device(tx, device, true, now).await?;
    } else if !devices::approve(tx, device).await? {
        return Err(invalid("that device has not logged in, or was removed"));
    }
    let record = Record::new(Class::Auth, event).by(user).about(device.pseudonym(&core.keys));
    Ok(record.from(origin).detail(format!("ring={}", ring.id())).write(&core.audit, tx).await?)
}

fn moved(detail: &'static str) -> ApiError {
    ApiError::new(409, "ring_moved", detail)
}

fn invalid(why: impl std::fmt::Display) -> ApiError {
    ApiError::new(400, "invalid_ring_entry", format!("the ring does not take this entry: {why}"))
}

/// Also the answer for an unknown account, so that it tells nothing.
fn too_late() -> ApiError {
    ApiError::new(409, "not_crossed", "that entry does not cross a removal that was just made")
}
