//! Checking one request's signature.

use axum::http::HeaderMap;
use axum::http::request::Parts;
use tracing::warn;
use wavry_protocol::signing::{Call, FRESHNESS, HEADERS, Proof, Scope};
use wavry_protocol::{DeviceId, LoginId, PublicKey, UserId};

use super::verifier::Verifier;
use crate::base::error::ApiError;
use crate::base::settings::Signatures;
use crate::platform::audit::{self, Class, Record};
use crate::platform::core::Core;
use crate::platform::origin::Origin;
use crate::platform::{http, keys};

/// Who should have signed a request.
#[derive(Clone, Copy)]
pub(crate) struct Signer {
    /// `None` while logging in.
    pub(crate) login: Option<(UserId, LoginId)>,
    pub(crate) device: Option<(DeviceId, PublicKey)>,
}

/// A request whose signature is right and whose nonce is unused, but not yet spent.
#[must_use]
pub(crate) struct Signed {
    signer: Signer,
    proof: Proof,
    origin: Origin,
}

impl Signer {
    /// `None` if the request has no signature.
    pub(crate) async fn check(
        self,
        verifier: &Verifier,
        parts: &Parts,
    ) -> Result<Option<Signed>, ApiError> {
        self.check_with_nonce(verifier, parts, None).await
    }

    /// The same, for a caller who may have looked up [`nonce_in`] already.
    pub(crate) async fn check_with_nonce(
        self,
        verifier: &Verifier,
        parts: &Parts,
        is_spent: Option<bool>,
    ) -> Result<Option<Signed>, ApiError> {
        let (core, origin) = (&*verifier.core, Origin::of(parts)?);
        let proof = match read(&parts.headers) {
            Ok(Some(proof)) => proof,
            Ok(None) => return Ok(None),
            Err(error) => return Err(refuse(core, origin, self, error).await),
        };
        let Some((_, key)) = self.device.filter(|&(id, _)| id == proof.device) else {
            let detail = "the request is signed by a device that is not this login's; log in again";
            let error = ApiError::new(403, "device_session_mismatch", detail);
            return Err(refuse(core, origin, self, error).await);
        };
        let body = http::peek_body(&core.policy().settings, parts).await?;
        let target = parts.uri.path_and_query().map_or("/", |target| target.as_str());
        let call = Call { method: parts.method.as_str(), target, body: &body };
        let scope = Scope { deployment: verifier.deployment, login: self.login };
        let signed = Signed { signer: self, proof, origin };
        let error = if !proof.verifies(&key, scope, call) {
            let detail = "the signature does not fit this request; see that no proxy changes it";
            ApiError::new(403, "signature_invalid", detail)
        } else if !proof.is_fresh(core.clock.now()) {
            let detail = format!(
                "the signature's time is over {} s from the master's, which is {}; sign again",
                FRESHNESS.as_secs(),
                core.clock.now().whole_seconds()
            );
            ApiError::new(403, "signature_expired", detail)
        } else if match is_spent {
            Some(is_spent) => is_spent,
            None => verifier.nonces.is_spent(&nonce(&proof)).await?,
        } {
            // Asked before any charge, so that replays cannot use up the device's allowances.
            replayed()
        } else {
            return Ok(Some(signed));
        };
        Err(refuse(core, origin, self, error).await)
    }
}

impl Signed {
    /// Each device has its own allowance, or a stolen one could keep the owner's from removing it.
    pub(crate) async fn spend(self, verifier: &Verifier) -> Result<(), ApiError> {
        let (core, user) = (&*verifier.core, self.signer.login.map(|(user, _)| user));
        core.policy().limits.signed.charge((user, self.proof.device))?;
        let (nonce, expires_at) = (nonce(&self.proof), self.proof.time + FRESHNESS);
        let is_first = verifier.nonces.spend_now(nonce, expires_at).await?;
        if is_first {
            Ok(())
        } else {
            Err(refuse(core, self.origin, self.signer, replayed()).await)
        }
    }
}

/// The nonce that the headers claim, as the database would have it.
pub(crate) fn nonce_in(headers: &HeaderMap) -> Option<String> {
    read(headers).ok()?.as_ref().map(nonce)
}

fn nonce(proof: &Proof) -> String {
    keys::digest(&format!("{} {}", proof.device, proof.nonce))
}

/// Decides on a request that should have been signed.
pub(crate) async fn unsigned(core: &Core, parts: &Parts, signer: Signer) -> Result<(), ApiError> {
    let policy = core.policy();
    match policy.settings.signatures {
        Signatures::Optional => Ok(()),
        Signatures::Warn => {
            core.metrics.unsigned_requests.inc();
            let area = audit::area(parts.uri.path());
            if policy.limits.warnings.charge(area).is_ok() {
                warn!(
                    area,
                    "served an unsigned request, which `signatures = required` would refuse"
                );
            }
            Ok(())
        }
        Signatures::Required => Err(refuse(core, Origin::of(parts)?, signer, required()).await),
    }
}

/// Audits `error`, unless one like it was audited just now, and counts it against the address.
pub(crate) async fn refuse(
    core: &Core,
    origin: Origin,
    signer: Signer,
    error: ApiError,
) -> ApiError {
    let (limits, code) = (&core.policy().limits, error.code());
    if limits.may_record(origin, code) {
        let mut record = Record::new(Class::Auth, "signature_refused").from(origin).detail(code);
        if let Some((user, login)) = signer.login {
            record = record.by(user).about(login);
        }
        let write = async {
            let mut tx = core.db.write().await?;
            record.write(&core.audit, &mut tx).await?;
            tx.commit().await
        };
        if let Err(error) = write.await {
            warn!(%error, "cannot record that a signature was refused");
        }
    }
    match code {
        // A noisy neighbour must not hide from a device that its clock is wrong.
        "signature_expired" => error,
        _ => limits.unauthenticated.charge_failure(origin.source(), error),
    }
}

fn read(headers: &HeaderMap) -> Result<Option<Proof>, ApiError> {
    let values = HEADERS.map(|name| headers.get(name));
    if values.iter().all(Option::is_none) {
        return Ok(None);
    }
    let texts = values.map(|value| value.and_then(|value| value.to_str().ok()).unwrap_or_default());
    Proof::parse(texts).map(Some).map_err(|error| {
        let detail = format!("a header of the signature is missing or malformed: {error}");
        ApiError::new(403, "signature_invalid", detail)
    })
}

pub(crate) fn required() -> ApiError {
    let detail = "this request needs the signature of a device that is logged in; use the \
                  `wavry` command or library, after `wavry login`";
    ApiError::new(403, "signature_required", detail)
}

fn replayed() -> ApiError {
    ApiError::new(403, "replay_detected", "this signature has been used; sign each request anew")
}
