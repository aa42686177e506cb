//! Knowing which user calls.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use wavry_protocol::{DeviceId, UserId};

use super::{LoginId, is_live, logins};
use crate::app::App;
use crate::db::Tx;
use crate::devices::DeviceRef;
use crate::http::{Origin, Refusal, bearer};
use crate::keys::{Claims, TokenError};
use crate::switches::{self, Target};

/// A login, and the claims of its access tokens. Taking one from a request checks that the login
/// is live, and counts against the user's limit on calls.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Caller {
    pub(crate) id: LoginId,
    pub(crate) user: UserId,
    pub(super) device: Option<DeviceId>,
}

impl Claims for Caller {
    const PURPOSE: &str = "wavry-access-v1";
}

impl Caller {
    /// Takes the write lock, unless the login has ended since the request was admitted.
    pub(crate) async fn write(&self, app: &App) -> Result<Tx, Refusal> {
        let mut tx = app.db.write().await?;
        let live = logins::exists(&mut tx, self.id, app.clock.now()).await?;
        live.then_some(tx).ok_or_else(logins::over)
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
        let Unmetered(caller) = Unmetered::from_request_parts(parts, app).await?;
        app.policy().limits.api.charge(caller.user)?;
        Ok(caller)
    }
}

/// A [`Caller`] of a route by which an owner shuts a thief out. Each login has its own allowance,
/// since the thief could spend the user's.
pub(crate) struct Recovering(pub(crate) Caller);

impl FromRequestParts<Arc<App>> for Recovering {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let Unmetered(caller) = Unmetered::from_request_parts(parts, app).await?;
        app.policy().limits.remedies.charge(caller.id)?;
        Ok(Self(caller))
    }
}

/// A [`Caller`] of a route that must work however busy the account is.
pub(crate) struct Unmetered(pub(crate) Caller);

impl FromRequestParts<Arc<App>> for Unmetered {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let invalid = |detail| Refusal::new(401, "invalid_token", detail);
        let refusal = match app.keys.read_token::<Caller>(bearer(&parts.headers), app.clock.now()) {
            Ok((caller, _)) if is_live(app, caller.id).await? => {
                if let Ok(device) = caller.device() {
                    crate::ring::admit(app, device, &parts.method, parts.uri.path()).await?;
                }
                return Ok(Self(caller));
            }
            Ok((caller, _)) => {
                // A ban ends its user's logins, so only one that is over need be asked about.
                switches::check_ban(
                    &mut *app.db.read().await?,
                    Target::User(caller.user),
                    app.clock.now(),
                )
                .await?;
                if let Ok(device) = caller.device()
                    && crate::devices::is_refused(&mut *app.db.read().await?, device).await?
                {
                    let detail = "this device has been removed from the account; run `wavry login` to make a new one";
                    return Err(Refusal::new(403, "device_revoked", detail));
                }
                logins::over()
            }
            Err(TokenError::Foreign) => invalid("this route needs an access token; log in"),
            // Not counted: a noisy neighbour must not hide from a device that it should refresh.
            Err(TokenError::Expired) => return Err(invalid("the access token has expired")),
        };
        let source = Origin::of(parts)?.source();
        Err(app.policy().limits.unauthenticated.charge_failure(source, refusal))
    }
}
