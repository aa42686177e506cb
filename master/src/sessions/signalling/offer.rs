//! Asking a host for its consent.

use std::time::Duration;

use tokio::time::timeout;
use wavry_protocol::api::{Peer, Signal};
use wavry_protocol::{NoiseKey, SessionId};

use super::hosts::Host;
use crate::base::bus::{Event, HostLocation, Topic};
use crate::base::error::ApiError;
use crate::base::latency;
use crate::platform::core::Core;

/// The key that the host made for the session, and where it is, if it consents in time.
pub(crate) async fn ask(
    core: &Core,
    host: &Host,
    session_id: SessionId,
    peer: Peer,
) -> Result<(NoiseKey, HostLocation), ApiError> {
    // The topic names the device, so no other's answer arrives here.
    let answers = core.bus.subscribe(Topic::Offer(host.device, session_id));
    let mut answers = answers.ok_or_else(|| ApiError::internal("a session id came up twice"))?;
    let offer = Event::SignalTo(host.socket, Signal::Offer { session_id, peer });
    core.db.tell(host.replica == core.db.replica(), Topic::Device(host.device), offer).await?;

    let time_limit = Duration::from_secs(core.policy().settings.consent_timeout_secs);
    let answer = core
        .stop
        .run_until_cancelled(latency::exclude(timeout(time_limit, answers.next())))
        .await
        .ok_or_else(|| ApiError::unavailable("the master is stopping"))?
        .map_err(|_| ApiError::new(504, "host_timeout", "the host did not answer in time; check that it is awake and online, then try again"))?;
    match answer.as_deref() {
        Some(Event::Answer(Some(consent))) => Ok(consent.clone()),
        Some(Event::Distrusted) => Err(ApiError::new(
            403,
            "host_distrusts",
            "the host does not trust this device; its own log says why, and what its owner can do",
        )),
        _ => Err(ApiError::new(
            403,
            "host_refused",
            "the host refused the session; try again later, or ask its owner",
        )),
    }
}
