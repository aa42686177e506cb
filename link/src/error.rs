//! What can go wrong on the way to the master.

use std::time::Duration;

use hyper::StatusCode;
use hyper::header::{HeaderMap, RETRY_AFTER};
use wavry_protocol::api::Problem;

use crate::tls::{TlsFault, tls_fault};

/// A request to the master failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// No answer came.
    #[error("cannot reach the master: {0}")]
    Unreachable(String),
    /// The master, or a proxy before it, said no.
    #[error("{} ({})", printable(&problem.detail), printable(&problem.code))]
    Refused {
        /// What it said.
        problem: Problem,
        /// How long it asked the caller to wait.
        retry_after: Option<Duration>,
    },
    /// The answer is not what the API describes.
    #[error("the master's answer cannot be read: {}", printable(.0))]
    BadAnswer(String),
}

impl LinkError {
    /// The problem's stable code, if the master refused.
    pub fn code(&self) -> Option<&str> {
        self.problem().map(|problem| problem.code.as_str())
    }

    /// The HTTP status, if the master refused.
    pub fn status(&self) -> Option<u16> {
        self.problem().map(|problem| problem.status)
    }

    /// How long the master asked the caller to wait; zero if it did not.
    pub fn retry_after(&self) -> Duration {
        match self {
            Self::Refused { retry_after, .. } => retry_after.unwrap_or_default(),
            _ => Duration::ZERO,
        }
    }

    /// Whether the same request may succeed later.
    pub fn is_temporary(&self) -> bool {
        self.status().is_none_or(|status| matches!(status, 408 | 429 | 500..))
            // A proxy whose master is away may answer anything.
            || matches!(self.code(), Some(NOT_THE_MASTER | UPGRADE_BLOCKED))
    }

    /// Whether the master is there, but something on the way does not pass WebSockets.
    pub fn is_websocket_blocked(&self) -> bool {
        matches!(self.code(), Some(UPGRADE_DROPPED | UPGRADE_BLOCKED))
    }

    fn problem(&self) -> Option<&Problem> {
        match self {
            Self::Refused { problem, .. } => Some(problem),
            _ => None,
        }
    }

    /// Names the root cause, since the layers above it say only that a request failed.
    pub(crate) fn unreachable(mut error: &(dyn std::error::Error + 'static)) -> Self {
        let is_mismatch = tls_fault(error) == Some(TlsFault::NothingInCommon);
        while let Some(source) = error.source() {
            error = source;
        }
        Self::Unreachable(match is_mismatch {
            true => format!("it has no TLS version, cipher or curve that Wavry has ({error})"),
            false => error.to_string(),
        })
    }

    /// A proxy did what `deed` says to a WebSocket's handshake.
    pub(crate) fn no_websockets(status: u16, code: &str, deed: &str) -> Self {
        let detail = format!(
            "the proxy before the master must pass WebSockets, but it {deed}; ask its admin to \
             forward the Upgrade and Connection headers, over HTTP/1.1"
        );
        let problem = Problem { title: "No WebSockets".into(), status, code: code.into(), detail };
        Self::Refused { problem, retry_after: None }
    }

    pub(crate) fn refused(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let problem = serde_json::from_slice(body).unwrap_or_else(|_| Problem {
            title: status.canonical_reason().unwrap_or_default().to_owned(),
            status: status.as_u16(),
            code: NOT_THE_MASTER.to_owned(),
            detail: format!("the server answered {status}, and not as a Wavry master would; check the URL, or try again later"),
        });
        let retry_after = headers
            .get(RETRY_AFTER)
            .and_then(|value| value.to_str().ok()?.parse().ok())
            .map(|seconds: u64| Duration::from_secs(seconds.min(MAX_RETRY_AFTER_SECS)));
        Self::Refused { problem, retry_after }
    }
}

const NOT_THE_MASTER: &str = "unexpected_answer";
/// The master's own code, for a handshake that reached it as a plain request.
pub(crate) const UPGRADE_DROPPED: &str = "websocket_required";
/// The handshake did not reach the master, though a plain request does.
pub(crate) const UPGRADE_BLOCKED: &str = "websocket_blocked";
const MAX_RETRY_AFTER_SECS: u64 = 3600;

/// Keeps a server's text from moving a terminal's cursor or forging a log line.
fn printable(text: &str) -> String {
    wavry_protocol::printable(&text.chars().take(1000).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(status: u16, body: &str) -> LinkError {
        LinkError::refused(status.try_into().unwrap(), &Default::default(), body.as_bytes())
    }

    #[test]
    fn control_characters_from_the_server_are_not_printed() {
        let body = r#"{"title":"","status":403,"code":"x","detail":"a\u001b[2J\nb"}"#;
        assert_eq!(refusal(403, body).to_string(), "a\u{fffd}[2J\u{fffd}b (x)");
    }

    #[test]
    fn only_the_masters_own_refusal_is_final() {
        assert!(refusal(404, "<html>no upstream</html>").is_temporary());
        let body = r#"{"title":"","status":404,"code":"unknown_lease","detail":""}"#;
        assert!(!refusal(404, body).is_temporary());
    }
}
