//! What recovery keeps in memory.

use std::sync::Arc;

use tokio::sync::Semaphore;
use wavry_link::MasterUrl;

use crate::base::notify::Notifier;
use crate::base::reloadable::Reloadable;

/// Requests that are being worked on. Any more are dropped.
const MAX_IN_PROGRESS: usize = 256;

pub(crate) struct Recovery {
    pub(super) in_progress: Arc<Semaphore>,
    /// Where links lead. It comes from the settings, since a caller chooses its `Host` header.
    pub(super) page: Reloadable<String>,
}

impl Recovery {
    pub(crate) fn new() -> Self {
        Self {
            in_progress: Arc::new(Semaphore::new(MAX_IN_PROGRESS)),
            page: Reloadable::new(String::new()),
        }
    }

    /// Takes note of the master's URL and settings, at its start and after each reload.
    pub(crate) fn configure(&self, url: &MasterUrl, notifier: &Notifier) {
        let url = url.to_string();
        let without_pin = url.split('#').next().unwrap_or_default().trim_end_matches('/');
        self.page.set(format!("{without_pin}/recover"));
        if notifier.mail.is_none() {
            tracing::info!("recovery is off, as no mail server is set (smtp_url)");
        }
    }
}
