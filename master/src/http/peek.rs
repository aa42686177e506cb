//! Letting an extractor of a request's head read its body, and leave it for the route.
//!
//! Nothing is read until an extractor asks, so a caller with no good token makes the master hold
//! no body.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use futures_util::{StreamExt, stream};

use super::{Refusal, extract};
use crate::app::App;

#[derive(Clone, Default)]
struct Held(Arc<Mutex<Body>>);

impl Held {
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
pub(super) fn hold(request: &mut Request) {
    let held = Held::default();
    request.extensions_mut().insert(held.clone());
    if !request.body().is_end_stream() {
        held.put(std::mem::take(request.body_mut()));
        let later = stream::once(async move { held.take().into_data_stream() });
        *request.body_mut() = Body::from_stream(later.flatten());
    }
}

/// The whole body, within its route's limit and the read time-out.
pub(crate) async fn peek_body(app: &App, parts: &Parts) -> Result<Bytes, Refusal> {
    let held: &Held = parts.extensions.get().ok_or_else(super::origin::unattached)?;
    let request = Request::from_parts(parts.clone(), held.take());
    let bytes = extract::read(app, request).await?;
    held.put(bytes.clone().into());
    Ok(bytes)
}

/// A request's head, for a route that calls [`peek_body`] after it has parsed the body.
pub(crate) struct Head(pub(crate) Parts);

impl FromRequestParts<Arc<App>> for Head {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let copy = Held::default();
        copy.put(peek_body(app, parts).await?.into());
        let mut parts = parts.clone();
        parts.extensions.insert(copy);
        Ok(Self(parts))
    }
}
