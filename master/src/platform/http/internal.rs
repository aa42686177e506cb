//! Requests that the master makes of its own API, for someone who has called it.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::request::Builder;

use super::admission::Connection;
use crate::base::error::ApiError;
use crate::base::settings::Settings;
use crate::platform::origin::{Origin, unattached};

/// A caller's connection and address, which go with each request made for them.
pub(crate) struct Principal {
    connection: Arc<Connection>,
    origin: Origin,
    /// Whether their browser speaks TLS, to the master or to a proxy.
    pub(crate) encrypted: bool,
}

impl Principal {
    pub(crate) fn of(request: &mut Request, settings: &Settings) -> Result<Self, ApiError> {
        Origin::attach(request, settings)?;
        let connection: &Arc<Connection> = request.extensions().get().ok_or_else(unattached)?;
        // Anyone may send this header, and gains only a stricter cookie by it.
        let told = request.headers().get("x-forwarded-proto").is_some_and(|it| it == "https");
        Ok(Self {
            encrypted: connection.tls || settings.trusts(connection.peer) || told,
            connection: connection.clone(),
            origin: *request.extensions().get().ok_or_else(unattached)?,
        })
    }

    /// Begins a request that limits and audit records will take for the caller's own.
    pub(crate) fn request(&self) -> Builder {
        Request::builder().extension(self.connection.clone()).extension(self.origin)
    }
}
