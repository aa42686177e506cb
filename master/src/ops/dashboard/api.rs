//! Calling the admins' API without leaving the process.

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{HeaderValue, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tower::ServiceExt;
use wavry_protocol::Secret;
use wavry_protocol::api::Problem;

use super::{Failure, Outcome};
use crate::base::error::ApiError;
use crate::base::names::is_word;
use crate::platform::http::Principal;

const MAX_ANSWER: usize = 16 << 20;

/// One page of one of the API's lists.
#[derive(Deserialize)]
pub(super) struct List<T> {
    pub(super) items: Vec<T>,
    pub(super) next_cursor: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Session {
    pub(super) session_token: Secret,
}

pub(super) struct Api {
    router: Router,
    principal: Principal,
}

impl Api {
    pub(super) fn new(router: Router, principal: Principal) -> Self {
        Self { router, principal }
    }

    /// `route` is a method and a path under `/v1/admin/`. A null `body` is left out.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        bearer: &Secret,
        route: &str,
        body: Value,
    ) -> Outcome<T> {
        let (method, path) = route.split_once(' ').unwrap_or(("GET", route));
        let bearer = HeaderValue::try_from(format!("Bearer {}", bearer.expose()))
            .map_err(|_| Failure::new(400, "a token has no line breaks or control characters"))?;
        let request = self.principal.request().method(method).uri(format!("/v1/admin/{path}"));
        let request = request
            .header(header::AUTHORIZATION, bearer)
            .header(header::CONTENT_TYPE, "application/json")
            .body(if body.is_null() { Body::empty() } else { body.to_string().into() })
            .map_err(ApiError::internal)?;
        let Ok(response) = self.router.clone().oneshot(request).await;
        let status = response.status();
        let bytes = to_bytes(response.into_body(), MAX_ANSWER).await.map_err(ApiError::internal)?;
        let json: &[u8] = if bytes.is_empty() { b"null" } else { &bytes };
        if !status.is_success() {
            return Err(serde_json::from_slice::<Problem>(json)
                .map_err(ApiError::internal)?
                .into());
        }
        Ok(serde_json::from_slice(json).map_err(ApiError::internal)?)
    }
}

/// `text`, if it can be one step of a path and so cannot lead to another route.
pub(super) fn id(text: &str) -> Outcome<&str> {
    match is_word(text, 128, "._-") {
        true => Ok(text),
        false => Err(Failure::new(404, "that is not the id of anything")),
    }
}
