//! When keys rotate, and why a change to them can be refused.

use std::time::Duration;

use wavry_protocol::lease::MAX_SKEW;

use crate::base::clock::DAY;
use crate::base::settings::Settings;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error(
        "too few keys are signed in advance; run `wavry-master keys certify` with the root key"
    )]
    RootNeeded,
    #[error("too many replaced keys are still within their overlap; try again later")]
    TooMany,
    #[error("no signing key has this kid")]
    Unknown,
    #[error("the key document is refused: {0}")]
    Document(&'static str),
}

#[derive(Clone, Copy)]
pub(crate) struct Schedule {
    pub(super) period: Duration,
    pub(super) signing_overlap: Duration,
    pub(super) token_overlap: Duration,
    pub(super) notice: Duration,
}

impl Schedule {
    pub(crate) fn new(settings: &Settings) -> Self {
        let keys = &settings.keys;
        let longest_token = settings.access_token_life_secs.max(settings.relay_token_life_secs);
        let token_overlap = Duration::from_secs(keys.encryption_overlap_secs.max(longest_token));
        Self {
            period: keys.key_rotation_days.max(1) * DAY,
            signing_overlap: keys.signing_overlap_days.max(1) * DAY,
            // Another replica may use the old key for a moment longer, and by another clock.
            token_overlap: token_overlap + MAX_SKEW,
            notice: Duration::from_secs(keys.key_notice_secs),
        }
    }
}
