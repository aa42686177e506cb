//! Reading a request, with every failure a problem document.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequest, FromRequestParts, Query, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use serde::de::DeserializeOwned;

use super::{MAX_BODY, Refusal};
use crate::app::App;

/// A JSON body.
pub(crate) struct Body<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequest<Arc<App>> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Refusal> {
        let patience = Duration::from_secs(app.policy().settings.read_timeout_secs);
        let read = tokio::time::timeout(patience, Json::from_request(request, app))
            .await
            .map_err(|_| Refusal::new(408, "request_timeout", "the body did not arrive in time"))?;
        read.map(|Json(body)| Self(body)).map_err(|rejection| match rejection.status() {
            StatusCode::PAYLOAD_TOO_LARGE => {
                Refusal::new(413, "body_too_large", format!("a body is at most {MAX_BODY} bytes"))
            }
            StatusCode::UNSUPPORTED_MEDIA_TYPE => {
                Refusal::new(415, "json_required", "send `Content-Type: application/json`")
            }
            _ => Refusal::new(400, "invalid_json", rejection.body_text()),
        })
    }
}

/// A query string.
pub(crate) struct Params<T>(pub(crate) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(params)| Self(params))
            .map_err(|rejection| Refusal::new(400, "invalid_query", rejection.body_text()))
    }
}

/// The bearer token; empty, and so matching nothing, if there is none.
pub(crate) fn bearer(headers: &HeaderMap) -> &str {
    headers
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or("", |(_, token)| token.trim())
}
