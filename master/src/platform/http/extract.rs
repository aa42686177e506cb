//! Reading a request, with every failure a problem document.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Bytes, HttpBody};
use axum::extract::{FromRef, FromRequest, FromRequestParts, Query, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use serde::de::DeserializeOwned;

use super::MAX_BODY;
use crate::base::error::ApiError;
use crate::base::latency;
use crate::base::settings::Settings;
use crate::platform::core::Core;

/// A JSON body.
pub(crate) struct Body<T>(pub(crate) T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T>
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        parse(&read_json(&Arc::<Core>::from_ref(state), request).await?).map(Self)
    }
}

/// A JSON body, and members beside its type's own. Each is read from the whole body, since
/// `serde(flatten)` would leave the field's name out of an error.
pub(crate) struct ExtendedBody<T, X>(pub(crate) T, pub(crate) X);

impl<T: DeserializeOwned, X: DeserializeOwned, S: Send + Sync> FromRequest<S> for ExtendedBody<T, X>
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let bytes = read_json(&Arc::<Core>::from_ref(state), request).await?;
        Ok(Self(parse(&bytes)?, parse(&bytes)?))
    }
}

async fn read_json(core: &Core, request: Request) -> Result<Bytes, ApiError> {
    let media_type = request
        .headers()
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    if !media_type
        .is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("application/json"))
    {
        return Err(ApiError::new(415, "json_required", "send `Content-Type: application/json`"));
    }
    let bytes = read_body(&core.policy().settings, request).await?;
    if escapes_nul(&bytes) {
        return Err(invalid(NO_NUL.into()));
    }
    // serde would also take a struct's fields as an array, in an order that nobody promised.
    if bytes.trim_ascii_start().starts_with(b"[") {
        return Err(invalid("the body must be a JSON object, not an array".into()));
    }
    Ok(bytes)
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, ApiError> {
    Json::from_bytes(json).map(|Json(it)| it).map_err(|rejection| invalid(rejection.body_text()))
}

/// A whole body, within its route's limit and the read time-out.
pub(crate) async fn read_body(settings: &Settings, request: Request) -> Result<Bytes, ApiError> {
    let time_limit = Duration::from_secs(settings.read_timeout_secs);
    let read =
        latency::exclude(tokio::time::timeout(time_limit, Bytes::from_request(request, &())))
            .await
            .map_err(|_| {
                ApiError::new(408, "request_timeout", "the body did not arrive in time")
            })?;
    read.map_err(|rejection| match rejection.status() {
        StatusCode::PAYLOAD_TOO_LARGE => {
            ApiError::new(413, "body_too_large", format!("a body is at most {MAX_BODY} bytes"))
        }
        _ => invalid(rejection.body_text()),
    })
}

fn invalid(detail: String) -> ApiError {
    ApiError::new(400, "invalid_json", detail)
}

/// As `Option<Body<T>>`, a body that may be left out.
impl<T: DeserializeOwned, S: Send + Sync> axum::extract::OptionalFromRequest<S> for Body<T>
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Option<Self>, ApiError> {
        if request.body().is_end_stream() {
            return Ok(None);
        }
        <Self as FromRequest<_>>::from_request(request, state).await.map(Some)
    }
}

/// PostgreSQL cannot store one, so none gets as far as a query.
const NO_NUL: &str = "text must not hold a NUL character";

fn escapes_nul(mut json: &[u8]) -> bool {
    while let Some(at) = json.iter().position(|&byte| byte == b'\\') {
        if json[at + 1..].starts_with(b"u0000") {
            return true;
        }
        json = json.get(at + 2..).unwrap_or_default();
    }
    false
}

/// A query string.
pub(crate) struct Params<T>(pub(crate) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        if parts.uri.query().is_some_and(|query| query.contains("%00")) {
            return Err(ApiError::new(400, "invalid_query", NO_NUL));
        }
        Query::try_from_uri(&parts.uri)
            .map(|Query(params)| Self(params))
            .map_err(|rejection| ApiError::new(400, "invalid_query", rejection.body_text()))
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
