//! Letting an extractor of a request's head read its body, and leave it for the route.
//!
//! Nothing is read until an extractor asks, so a caller with no good token makes the master hold
//! no body.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{FromRef, FromRequestParts, Request};
use axum::http::request::Parts;
use futures_util::{StreamExt, stream};

use super::extract;
use crate::base::error::ApiError;
use crate::base::settings::Settings;
use crate::platform::core::Core;
use crate::platform::origin;

#[derive(Clone, Default)]
struct SharedBody(Arc<Mutex<Body>>);

impl SharedBody {
    fn lock(&self) -> MutexGuard<'_, Body> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn put(&self, body: Body) {
        *self.lock() = body;
    }

    fn take(&self) -> Body {
        std::mem::take(&mut self.lock())
    }
}

/// Moves the body to where [`peek_body`] finds it. The route reads whatever is there by then.
pub(crate) fn hold(request: &mut Request) {
    let shared = SharedBody::default();
    request.extensions_mut().insert(shared.clone());
    if !request.body().is_end_stream() {
        shared.put(std::mem::take(request.body_mut()));
        let later = stream::once(async move { shared.take().into_data_stream() });
        *request.body_mut() = Body::from_stream(later.flatten());
    }
}

/// The whole body, within its route's limit and the read time-out.
pub(crate) async fn peek_body(settings: &Settings, parts: &Parts) -> Result<Bytes, ApiError> {
    let shared: &SharedBody = parts.extensions.get().ok_or_else(origin::unattached)?;
    let request = Request::from_parts(parts.clone(), shared.take());
    let bytes = extract::read_body(settings, request).await?;
    shared.put(bytes.clone().into());
    Ok(bytes)
}

/// A request's head, for a route that calls [`peek_body`] after it has parsed the body.
pub(crate) struct Head(pub(crate) Parts);

impl<S: Send + Sync> FromRequestParts<S> for Head
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let core = &Arc::<Core>::from_ref(state);
        let copy = SharedBody::default();
        copy.put(peek_body(&core.policy().settings, parts).await?.into());
        let mut parts = parts.clone();
        parts.extensions.insert(copy);
        Ok(Self(parts))
    }
}
