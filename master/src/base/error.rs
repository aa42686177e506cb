//! Errors, as RFC 9457 problem documents.

use std::borrow::Cow;
use std::fmt::Display;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tracing::error;
use wavry_protocol::api::Problem;
use wavry_service::wall_clock;

pub(crate) const MEDIA_TYPE: &str = "application/problem+json";

/// Why a request is not served.
#[derive(Debug, Clone)]
pub(crate) struct ApiError {
    status: StatusCode,
    code: &'static str,
    detail: Cow<'static, str>,
    retry_after: Option<Duration>,
}

impl ApiError {
    pub(crate) fn new(
        status: u16,
        code: &'static str,
        detail: impl Into<Cow<'static, str>>,
    ) -> Self {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self { status, code, detail: detail.into(), retry_after: None }
    }

    /// The master's own fault. The cause goes to the log and not to the caller.
    pub(crate) fn internal(cause: impl Display) -> Self {
        static LOGGED: EverySecond = EverySecond::new();
        if LOGGED.is_due() {
            error!(cause = cause.to_string(), "a request failed");
        }
        Self::new(500, "internal", "the master failed; its log says why")
    }

    pub(crate) fn unavailable(detail: &'static str) -> Self {
        Self::new(503, "unavailable", detail).retry_after(Duration::from_secs(1))
    }

    pub(crate) fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }

    pub(crate) fn code(&self) -> &'static str {
        self.code
    }
}

impl From<sqlx::Error> for ApiError {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::Error::{Database, Io, PoolClosed, PoolTimedOut, Protocol, Tls};

        if !matches!(error, Database(_) | Io(_) | PoolClosed | PoolTimedOut | Protocol(_) | Tls(_))
        {
            return Self::internal(error);
        }
        static LOGGED: EverySecond = EverySecond::new();
        if LOGGED.is_due() {
            error!(cause = error.to_string(), "the database failed");
        }
        Self::unavailable("the master cannot use its database just now")
    }
}

/// When every request fails alike, one line a second says it all.
struct EverySecond(AtomicI64);

impl EverySecond {
    const fn new() -> Self {
        Self(AtomicI64::new(0))
    }

    fn is_due(&self) -> bool {
        let second = wall_clock().as_millis() / 1000;
        self.0.swap(second, Ordering::Relaxed) != second
    }
}

impl From<ApiError> for Problem {
    fn from(error: ApiError) -> Self {
        Self {
            title: error.status.canonical_reason().unwrap_or_default().to_owned(),
            status: error.status.as_u16(),
            code: error.code.to_owned(),
            detail: error.detail.into_owned(),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, retry_after) = (self.status, self.retry_after);
        let mut response = (status, Json(Problem::from(self))).into_response();
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if let Some(wait) = retry_after {
            headers.insert(header::RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).max(1).into());
        }
        response
    }
}
