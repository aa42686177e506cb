//! What an admin may choose about a token or an invitation.

use std::time::Duration;

use serde::Deserialize;
use utoipa::ToSchema;

use crate::base::error::ApiError;
use crate::base::names;

const SHORTEST: Duration = Duration::from_secs(60);

/// The life and the purpose of a new secret. A mistyped field is refused, not passed over.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Terms {
    /// Its life in seconds.
    pub(super) expires_in: Option<u64>,
    /// What or whom it is for.
    pub(super) note: Option<String>,
}

impl Terms {
    pub(crate) fn life(&self, usual: Duration, longest: Duration) -> Result<Duration, ApiError> {
        match self.expires_in.map(Duration::from_secs) {
            None => Ok(usual),
            Some(life) if (SHORTEST..=longest).contains(&life) => Ok(life),
            Some(_) => {
                let (least, most) = (SHORTEST.as_secs(), longest.as_secs());
                let rule = format!("expires_in is from {least} to {most} seconds");
                Err(ApiError::new(400, "invalid_expiry", rule))
            }
        }
    }

    pub(crate) fn note(&self) -> Result<Option<&str>, ApiError> {
        let invalid =
            |_| ApiError::new(400, "invalid_note", "a note is 1 to 500 printable characters");
        self.note.as_deref().map(names::reason).transpose().map_err(invalid)
    }
}
