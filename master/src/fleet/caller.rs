//! Knowing which relay calls.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use wavry_protocol::RelayId;

use super::Relay;
use crate::app::App;
use crate::http::{Origin, Refusal, bearer};
use crate::keys::Claims;

#[derive(Serialize, Deserialize)]
pub(super) struct RelayClaims {
    pub(super) relay_id: RelayId,
}

impl Claims for RelayClaims {
    const PURPOSE: &str = "wavry-relay-v1";
}

/// The caller of a relay's route.
pub(super) struct CallingRelay(pub(super) Relay);

impl FromRequestParts<Arc<App>> for CallingRelay {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let limits = &app.policy().limits;
        let claims = app.keys.read_token(bearer(&parts.headers), app.clock.now());
        if let Ok((RelayClaims { relay_id }, _)) = claims {
            limits.relays.charge(relay_id)?;
            if let Some(relay) = Relay::find(&mut *app.db.read().await?, relay_id).await? {
                return Ok(Self(relay));
            }
        }
        let refusal =
            Refusal::new(401, "invalid_token", "this route needs a relay's token; register");
        Err(limits.unknown_relays.charge_failure(Origin::of(parts)?.source(), refusal))
    }
}
