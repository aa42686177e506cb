//! Judging a try at the WebSocket on which a host waits for its clients.

use wavry_client::{Error, LinkError};

use super::check::{Check, Name::Websocket};

const ADVICE: &str = "any proxy or firewall before the master must pass WebSockets";

/// There is no `outcome` if time ran out. Plain requests have just worked.
pub(super) fn judge(outcome: Option<Result<(), Error>>) -> Option<Check> {
    match outcome {
        None => Some(Websocket.failed("the master answers requests, but no WebSocket", ADVICE)),
        Some(Err(Error::Master(error))) if error.is_websocket_blocked() => {
            Some(Websocket.refused(&error.into()))
        }
        // The master's own refusal shows that the way is open, and other checks deal with it.
        Some(Err(Error::Master(error @ LinkError::Refused { .. })))
            if error.code() != Some("unexpected_answer") =>
        {
            None
        }
        Some(Err(Error::Master(error))) => Some(Websocket.failed(error, ADVICE)),
        Some(_) => None,
    }
}
