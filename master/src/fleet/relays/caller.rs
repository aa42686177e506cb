//! Knowing which relay calls.

use std::sync::Arc;

use axum::extract::{FromRef, FromRequestParts};
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use wavry_protocol::RelayId;

use super::store::Relay;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::bearer;
use crate::platform::keys::Claims;
use crate::platform::origin::Origin;

#[derive(Serialize, Deserialize)]
pub(super) struct RelayClaims {
    pub(super) relay_id: RelayId,
}

impl Claims for RelayClaims {
    const PURPOSE: &str = "wavry-relay-v1";
}

/// The caller of a relay's route.
pub(crate) struct CallingRelay(pub(crate) Relay);

impl<S: Send + Sync> FromRequestParts<S> for CallingRelay
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let core = &Arc::<Core>::from_ref(state);
        let limits = &core.policy().limits;
        let claims = core.keys.read_token(bearer(&parts.headers), core.clock.now());
        if let Ok((RelayClaims { relay_id }, _)) = claims {
            limits.relays.charge(relay_id)?;
            if let Some(relay) = Relay::find(&mut *core.db.read().await?, relay_id).await? {
                return Ok(Self(relay));
            }
        }
        let error =
            ApiError::new(401, "invalid_token", "this route needs a relay's token; register");
        Err(limits.unknown_relays.charge_failure(Origin::of(parts)?.source(), error))
    }
}
