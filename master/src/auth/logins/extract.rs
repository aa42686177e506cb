//! Admitting a user's request. The extractors differ in the rate limit that they charge.

use std::sync::Arc;

use axum::extract::{FromRef, FromRequestParts};
use axum::http::request::Parts;
use wavry_protocol::signing;

use super::caller::Caller;
use super::context::{AuthContext, LoginConstraints};
use super::{agent, membership, store};
use crate::auth::devices;
use crate::auth::signatures::{self, Signer, Verifier};
use crate::base::error::ApiError;
use crate::base::settings::Signatures;
use crate::platform::core::Core;
use crate::platform::http::peek_body;
use crate::platform::keys::TokenError;
use crate::platform::origin::Origin;
use crate::platform::rate_limits::Limits;
use crate::platform::switches::{self, Target};

impl<S: Send + Sync> FromRequestParts<S> for Caller
where
    Arc<Verifier>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        admit(&Arc::from_ref(state), parts, |limits, caller, _| limits.api.charge(caller.user))
            .await
    }
}

/// A [`Caller`] of a route by which an owner shuts a thief out. Each login has its own allowance,
/// since the thief could spend the user's.
pub(crate) struct PriorityCaller(pub(crate) Caller);

impl<S: Send + Sync> FromRequestParts<S> for PriorityCaller
where
    Arc<Verifier>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        admit(&Arc::from_ref(state), parts, |limits, caller, _| {
            limits.priority_calls.charge(caller.id)
        })
        .await
        .map(Self)
    }
}

/// A [`Caller`] of a route that commands read before they call a priority route. It counts as any
/// call does, but a member of the ring falls back on its login's allowance.
pub(crate) struct PriorityReader(pub(crate) Caller);

impl<S: Send + Sync> FromRequestParts<S> for PriorityReader
where
    Arc<Verifier>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let charge =
            |limits: &Limits, caller: Caller, is_member| match limits.api.charge(caller.user) {
                Err(_) if is_member => limits.priority_calls.charge(caller.id),
                charged => charged,
            };
        admit(&Arc::from_ref(state), parts, charge).await.map(Self)
    }
}

/// A [`Caller`] of a route that must work however busy the account is.
pub(crate) struct UnmeteredCaller(pub(crate) Caller);

impl<S: Send + Sync> FromRequestParts<S> for UnmeteredCaller
where
    Arc<Verifier>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        admit(&Arc::from_ref(state), parts, |_, _, _| Ok(())).await.map(Self)
    }
}

/// `charge` comes after the signature, so that a stolen token spends no allowance on changes, and
/// before the nonce, so that a caller who is over it writes nothing. It is told whether the caller's
/// device is in the ring.
async fn admit(
    verifier: &Arc<Verifier>,
    parts: &Parts,
    charge: fn(&Limits, Caller, bool) -> Result<(), ApiError>,
) -> Result<Caller, ApiError> {
    let core = &*verifier.core;
    // A signature covers the body, whose sender decides how long it takes to come.
    let is_live =
        parts.extensions.get::<AuthContext>().is_some_and(|context| context.constraints.is_some());
    if is_live && signatures::nonce_in(&parts.headers).is_some() {
        peek_body(&core.policy().settings, parts).await?;
    }
    let (caller, LoginConstraints { signing_key: key, has_ring, is_member, .. }, is_replay) =
        identify(core, parts).await?;
    let login = Some((caller.user, caller.public_id()));
    let signer = Signer { login, device: caller.device.zip(key) };
    let signed = signer.check_with_nonce(verifier, parts, Some(is_replay)).await?;
    if signed.is_none() && must_sign(parts, caller, has_ring) {
        signatures::unsigned(core, parts, signer).await?;
    }
    let (policy, path) = (core.policy(), parts.uri.path());
    let is_outside = has_ring && !is_member;
    if is_outside {
        membership::admit_outsider(&parts.method, path)?;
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
        signed.spend(verifier).await?;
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
async fn identify(
    core: &Core,
    parts: &Parts,
) -> Result<(Caller, LoginConstraints, bool), ApiError> {
    let invalid = |detail| ApiError::new(401, "invalid_token", detail);
    let context = match parts.extensions.get::<AuthContext>().filter(|context| context.is_fresh()) {
        Some(context) => Ok(context.clone()),
        None => AuthContext::take(core, &parts.headers).await?,
    };
    let error = match context {
        Ok(AuthContext { caller, constraints, is_replay, .. }) => match constraints {
            Some(constraints) if agent::fits(constraints.agent.as_deref(), &parts.headers) => {
                return Ok((caller, constraints, is_replay));
            }
            Some(_) => invalid("this login is bound to another user agent; log in again"),
            None => {
                // A ban or a removal ends logins, so only one that is over need be asked about.
                let mut db = core.db.read().await?;
                switches::check_ban(&mut db, Target::User(caller.user), core.clock.now()).await?;
                let error = match caller.device() {
                    Ok(device) if devices::is_refused(&mut db, device).await? => devices::revoked(),
                    _ => store::ended_error(),
                };
                // By login, so that a noisy neighbour cannot hide from a device that it should log in.
                return Err(core.policy().limits.unauthenticated.charge_failure(caller.id, error));
            }
        },
        Err(TokenError::Foreign) => invalid("this route needs an access token; log in"),
        // Not counted: a noisy neighbour must not hide from a device that it should refresh.
        Err(TokenError::Expired) => return Err(invalid("the access token has expired")),
    };
    let source = Origin::of(parts)?.source();
    Err(core.policy().limits.unauthenticated.charge_failure(source, error))
}
