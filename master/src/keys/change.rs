//! Changing the ring: under the write lock, with an audit record, and with word to every replica.

use serde::Deserialize;
use sqlx::query;
use utoipa::ToSchema;
use wavry_protocol::{Kid, Timestamp};

use super::ring::{KeyError, Ring, Schedule};
use super::sealing::SymmetricKey;
use super::store;
use super::tokens::TokenKeys;
use crate::app::App;
use crate::audit::Record;
use crate::bus::{Event, Topic};
use crate::db::Tx;

/// A key that rotates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Rotated {
    /// The key that signs leases
    Signing,
    /// The key that encrypts users' and relays' tokens
    Encryption,
}

/// A change to the keys. Dropping it undoes it.
pub(crate) struct Change<'a> {
    app: &'a App,
    pub(crate) tx: Tx,
    pub(crate) storage_key: SymmetricKey,
    pub(crate) ring: Ring,
    pub(crate) schedule: Schedule,
    pub(crate) now: Timestamp,
}

impl<'a> Change<'a> {
    pub(crate) async fn begin(app: &'a App) -> sqlx::Result<Self> {
        Self::within(app, app.db.write().await?).await
    }

    pub(super) async fn within(app: &'a App, mut tx: Tx) -> sqlx::Result<Self> {
        Ok(Self {
            ring: Ring::clone(&*app.keys.load(&mut tx).await?),
            storage_key: app.keys.storage_key.clone(),
            schedule: Schedule::new(&app.policy().settings),
            now: app.clock.now(),
            app,
            tx,
        })
    }

    /// Rotates one key or both, and names them for the audit record.
    pub(crate) fn rotate(&mut self, only: Option<Rotated>) -> Result<String, KeyError> {
        let mut rotated = Vec::new();
        if only != Some(Rotated::Encryption) {
            self.ring.signers.rotate(self.schedule, self.now)?;
            rotated.push("signing");
        }
        if only != Some(Rotated::Signing) {
            self.ring.tokens.rotate(self.schedule, self.now)?;
            rotated.push("encryption");
        }
        Ok(rotated.join(" "))
    }

    pub(crate) fn revoke(&mut self, kid: &Kid) -> Result<(), KeyError> {
        self.ring.signers.revoke(kid, self.schedule, self.now)
    }

    /// Replaces the encryption key with no overlap, and ends every login.
    pub(crate) async fn reset_encryption(&mut self) -> sqlx::Result<()> {
        self.ring.tokens = TokenKeys::new(self.now);
        query("DELETE FROM logins").execute(&mut *self.tx).await.map(drop)
    }

    pub(crate) async fn commit(mut self, record: impl Into<Option<Record>>) -> sqlx::Result<()> {
        store::save(&mut self.tx, &self.storage_key, &self.ring, self.now).await?;
        if let Some(record) = record.into() {
            record.write(self.app, &mut self.tx).await?;
        }
        self.tx.publish(Topic::Replicas, Event::Resync);
        self.tx.commit().await
    }
}
