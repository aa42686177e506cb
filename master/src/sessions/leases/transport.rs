//! What a peer says of how it can reach a relay.

use serde::Deserialize;
use utoipa::IntoParams;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Transport {
    /// Whether the device's network lets no UDP through. If a relay is to be chosen, it is then
    /// one with TCP, provided that the session may use any such.
    tcp: Option<bool>,
}

impl Transport {
    pub(super) fn needs_tcp(&self) -> bool {
        self.tcp == Some(true)
    }
}
