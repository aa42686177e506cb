//! Knowing which user calls.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use uuid::Uuid;
use wavry_protocol::{DeviceId, UserId, signing};

use super::glance::{Bonds, Glance};
use super::{LoginId, agent, logins};
use crate::app::App;
use crate::db::Tx;
use crate::devices::{self, DeviceRef};
use crate::http::{Origin, Refusal, peek_body};
use crate::keys::{Claims, TokenError};
use crate::limits::Limits;
use crate::ring;
use crate::signatures::{self, Signatures, Signer};
use crate::switches::{self, Target};

/// A login, and the claims of its access tokens. Taking one from a request checks that the login
/// is live and that its device has signed any change, and counts against the user's limit on calls.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Caller {
    pub(crate) id: LoginId,
    pub(crate) user: UserId,
    pub(super) device: Option<DeviceId>,
}

impl Claims for Caller {
    const PURPOSE: &str = "wavry-access-v1";
}

fn lineage(device: DeviceRef) -> Uuid {
    let hash = Sha256::digest(format!("{} {}", device.user, device.id));
    Uuid::from_bytes(std::array::from_fn(|i| hash[i]))
}

/// Whether `id` is of the kind that [`Caller::new`] makes for `device`.
pub(super) fn is_login_of(id: LoginId, device: DeviceRef) -> bool {
    id == login_id(device, id)
}

fn login_id(device: DeviceRef, random: Uuid) -> LoginId {
    let halves = Uuid::from_u64_pair(lineage(device).as_u64_pair().0, random.as_u64_pair().1);
    uuid::Builder::from_random_bytes(halves.into_bytes()).into_uuid()
}

impl Caller {
    /// A device's logins share the first half of their ids. So any of them names the device, which
    /// could otherwise take a new login faster than its owner could end one.
    pub(super) fn new(user: UserId, device: Option<DeviceId>) -> Self {
        let random = Uuid::new_v4();
        Self {
            id: device.map_or(random, |id| login_id(DeviceRef { user, id }, random)),
            user,
            device,
        }
    }

    /// Takes the write lock, unless the login has ended since the request was admitted.
    pub(crate) async fn write(&self, app: &App) -> Result<Tx, Refusal> {
        let mut tx = app.db.write().await?;
        let live = logins::exists(&mut tx, self.id, app.clock.now()).await?;
        live.then_some(tx).ok_or_else(logins::over)
    }

    /// The login's id as the API has it.
    pub(super) fn public_id(&self) -> wavry_protocol::LoginId {
        wavry_protocol::LoginId::from_bytes(self.id.into_bytes())
    }

    /// What lockouts count by. A device's logins share it, or each key login would buy more guesses.
    pub(super) fn lineage(&self) -> Uuid {
        self.device().map_or(self.id, lineage)
    }

    pub(crate) fn device(&self) -> Result<DeviceRef, Refusal> {
        self.device.map(|id| DeviceRef { user: self.user, id }).ok_or_else(|| {
            Refusal::new(403, "device_required", "to stream, log in again and name a device")
        })
    }
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        admit(app, parts, |limits, caller, _| limits.api.charge(caller.user)).await
    }
}

/// A [`Caller`] of a route by which an owner shuts a thief out. Each login has its own allowance,
/// since the thief could spend the user's.
pub(crate) struct Recovering(pub(crate) Caller);

impl FromRequestParts<Arc<App>> for Recovering {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        admit(app, parts, |limits, caller, _| limits.remedies.charge(caller.id)).await.map(Self)
    }
}

/// A [`Caller`] of a route that commands read on their way to a remedy. It counts as any call does,
/// but a member of the ring falls back on its login's allowance.
pub(crate) struct Preparing(pub(crate) Caller);

impl FromRequestParts<Arc<App>> for Preparing {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let charge =
            |limits: &Limits, caller: Caller, is_member| match limits.api.charge(caller.user) {
                Err(_) if is_member => limits.remedies.charge(caller.id),
                charged => charged,
            };
        admit(app, parts, charge).await.map(Self)
    }
}

/// A [`Caller`] of a route that must work however busy the account is.
pub(crate) struct Unmetered(pub(crate) Caller);

impl FromRequestParts<Arc<App>> for Unmetered {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        admit(app, parts, |_, _, _| Ok(())).await.map(Self)
    }
}

/// `charge` comes after the signature, so that a stolen token spends no allowance on changes, and
/// before the nonce, so that a caller who is over it writes nothing. It is told whether the caller's
/// device is in the ring.
async fn admit(
    app: &App,
    parts: &Parts,
    charge: fn(&Limits, Caller, bool) -> Result<(), Refusal>,
) -> Result<Caller, Refusal> {
    // A signature covers the body, whose sender decides how long it takes to come.
    let is_live = parts.extensions.get::<Glance>().is_some_and(|glance| glance.bonds.is_some());
    if is_live && signatures::nonce_in(&parts.headers).is_some() {
        peek_body(app, parts).await?;
    }
    let (caller, Bonds { signing_key: key, has_ring, is_member, .. }, is_replay) =
        identify(app, parts).await?;
    let login = Some((caller.user, caller.public_id()));
    let signer = Signer { login, device: caller.device.zip(key) };
    let signed = signer.check_knowing(app, parts, Some(is_replay)).await?;
    if signed.is_none() && must_sign(parts, caller, has_ring) {
        signatures::unsigned(app, parts, signer).await?;
    }
    let (policy, path) = (app.policy(), parts.uri.path());
    let is_outside = has_ring && !is_member;
    if is_outside {
        ring::admit_outsider(&parts.method, path)?;
    }
    // A token alone, or the password alone, must not spend what the owner's devices need.
    let lacks_key = signed.is_none()
        && caller.device.is_some()
        && policy.settings.signatures == Signatures::Required;
    if (lacks_key || is_outside) && path != "/v1/auth/logout" {
        policy.limits.api.charge((caller.id, lacks_key))?;
    } else {
        charge(&policy.limits, caller, is_member)?;
    }
    if let Some(signed) = signed {
        signed.spend(app).await?;
    }
    Ok(caller)
}

fn must_sign(parts: &Parts, caller: Caller, has_ring: bool) -> bool {
    let path = parts.uri.path();
    // Until an account has a ring, there is no device whose signature could be asked for.
    signing::is_needed(parts.method.as_str(), path)
        && (has_ring
            || caller.device.is_some()
            || path == "/v1/ws"
            || path.starts_with("/v1/leases"))
}

/// The live login whose token the request bears, what it is held to, and whether the nonce
/// has been used.
async fn identify(app: &App, parts: &Parts) -> Result<(Caller, Bonds, bool), Refusal> {
    let invalid = |detail| Refusal::new(401, "invalid_token", detail);
    let glance = match parts.extensions.get::<Glance>().filter(|glance| glance.is_fresh()) {
        Some(glance) => Ok(glance.clone()),
        None => Glance::take(app, &parts.headers).await?,
    };
    let refusal = match glance {
        Ok(Glance { caller, bonds, is_replay, .. }) => match bonds {
            Some(bonds) if agent::fits(bonds.agent.as_deref(), &parts.headers) => {
                return Ok((caller, bonds, is_replay));
            }
            Some(_) => invalid("this login is bound to another user agent; log in again"),
            None => {
                // A ban or a removal ends logins, so only one that is over need be asked about.
                let mut db = app.db.read().await?;
                switches::check_ban(&mut db, Target::User(caller.user), app.clock.now()).await?;
                let refusal = match caller.device() {
                    Ok(device) if devices::is_refused(&mut db, device).await? => devices::revoked(),
                    _ => logins::over(),
                };
                // By login, so that a noisy neighbour cannot hide from a device that it should log in.
                return Err(app.policy().limits.unauthenticated.charge_failure(caller.id, refusal));
            }
        },
        Err(TokenError::Foreign) => invalid("this route needs an access token; log in"),
        // Not counted: a noisy neighbour must not hide from a device that it should refresh.
        Err(TokenError::Expired) => return Err(invalid("the access token has expired")),
    };
    let source = Origin::of(parts)?.source();
    Err(app.policy().limits.unauthenticated.charge_failure(source, refusal))
}
