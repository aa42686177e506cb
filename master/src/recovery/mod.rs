//! Starting a new ring for an account whose devices are lost. That takes the password, the
//! mailbox and any second factor, and opens no host that pinned the old ring.

mod complete;
mod letter;
mod request;
mod tickets;
mod token;

use std::sync::{Arc, PoisonError, RwLock};

use axum::extract::DefaultBodyLimit;
use tokio::sync::Semaphore;
use utoipa_axum::routes;
use wavry_link::MasterUrl;

pub(crate) use self::tickets::{PastRecovery, list, sweep};
use crate::app::App;
use crate::http::Routes;

/// Requests that are being worked on. Any more are dropped.
const MAX_IN_PROGRESS: usize = 256;

pub(crate) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(complete::finalise_recovery))
        .layer(DefaultBodyLimit::max(crate::ring::MAX_BODY))
        .routes(routes!(request::request_recovery))
        .routes(routes!(complete::approve_recovery))
        .routes(routes!(letter::recovery_page))
}

pub(crate) struct Desk {
    in_progress: Arc<Semaphore>,
    /// Where links lead. It comes from the settings, since a caller chooses its `Host` header.
    page: RwLock<String>,
}

impl Default for Desk {
    fn default() -> Self {
        Self { in_progress: Arc::new(Semaphore::new(MAX_IN_PROGRESS)), page: RwLock::default() }
    }
}

/// Takes note of the master's URL and settings, at its start and after each reload.
pub(crate) fn open(app: &App, url: &MasterUrl) {
    let url = url.to_string();
    let without_pin = url.split('#').next().unwrap_or_default().trim_end_matches('/');
    *app.recovery.page.write().unwrap_or_else(PoisonError::into_inner) =
        format!("{without_pin}/recover");
    if app.policy().couriers.mail.is_none() {
        tracing::info!("recovery is off, as no mail server is set (smtp_url)");
    }
}
