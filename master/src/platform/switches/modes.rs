//! The two switches that cover the whole service.

use std::time::Duration;

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, query_scalar};
use wavry_protocol::api::KEY_DOCUMENT_PATH;

use crate::base::db::Columns;
use crate::base::error::ApiError;

/// Each fact is there while its switch is on. The lockdown's holds the reason.
pub(crate) const LOCKDOWN: &str = "lockdown";

pub(crate) const RELAY_MODE_OFF: &str = "relay_mode_off";

const RETRY: Duration = Duration::from_secs(10);

/// Relays' links and the key document stay up, so that revocations still arrive.
pub(crate) fn outlasts_lockdown(path: &str) -> bool {
    path.starts_with("/v1/admin/") || path.starts_with("/v1/relays/") || path == KEY_DOCUMENT_PATH
}

/// Which of the two switches are on.
#[derive(Clone, Copy)]
pub(crate) struct Switches {
    lockdown: bool,
    relay_mode_off: bool,
}

impl Switches {
    pub(crate) const FACTS: [&str; 2] = [LOCKDOWN, RELAY_MODE_OFF];

    /// From a row that has a count of each fact, under its name.
    pub(crate) fn read(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            lockdown: row.count(LOCKDOWN)? > 0,
            relay_mode_off: row.count(RELAY_MODE_OFF)? > 0,
        })
    }

    async fn look_up(db: &mut AnyConnection) -> sqlx::Result<Self> {
        let names = query_scalar("SELECT name FROM facts WHERE name IN ($1, $2)");
        let names: Vec<String> = names.bind(LOCKDOWN).bind(RELAY_MODE_OFF).fetch_all(db).await?;
        let [lockdown, relay_mode_off] =
            Self::FACTS.map(|fact| names.iter().any(|name| name == fact));
        Ok(Self { lockdown, relay_mode_off })
    }

    pub(crate) fn check_lockdown(self) -> Result<(), ApiError> {
        let detail = "an admin has locked this master down; try again later";
        (!self.lockdown)
            .then_some(())
            .ok_or_else(|| ApiError::new(503, "lockdown", detail).retry_after(RETRY))
    }

    /// Refuses unless leases may be issued and renewed.
    pub(crate) fn check_leasing(self) -> Result<(), ApiError> {
        self.check_lockdown()?;
        let detail = "an admin has turned relaying off; try again later";
        let error = || ApiError::new(503, "relay_mode_disabled", detail).retry_after(RETRY);
        (!self.relay_mode_off).then_some(()).ok_or_else(error)
    }
}

pub(crate) async fn check_lockdown(db: &mut AnyConnection) -> Result<(), ApiError> {
    Switches::look_up(db).await?.check_lockdown()
}

pub(crate) async fn check_leasing(db: &mut AnyConnection) -> Result<(), ApiError> {
    Switches::look_up(db).await?.check_leasing()
}
