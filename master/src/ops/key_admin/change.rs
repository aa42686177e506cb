//! Changing the keyring: under the write lock, with an audit record, and with word to every replica.

use serde::Deserialize;
use sqlx::query;
use utoipa::ToSchema;
use wavry_protocol::{Kid, Timestamp};

use crate::base::bus::{Event, Topic};
use crate::base::db::Tx;
use crate::platform::audit::Record;
use crate::platform::core::Core;
use crate::platform::keys::{self, KeyError, Keyring, Schedule, SymmetricKey, TokenKeys};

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
    core: &'a Core,
    pub(crate) tx: Tx,
    pub(crate) storage_key: SymmetricKey,
    pub(crate) keyring: Keyring,
    pub(crate) schedule: Schedule,
    pub(crate) now: Timestamp,
}

impl<'a> Change<'a> {
    pub(crate) async fn begin(core: &'a Core) -> sqlx::Result<Self> {
        Self::within(core, core.db.write().await?).await
    }

    pub(super) async fn within(core: &'a Core, mut tx: Tx) -> sqlx::Result<Self> {
        Ok(Self {
            keyring: Keyring::clone(&*core.keys.load(&mut tx).await?),
            storage_key: core.keys.storage_key.clone(),
            schedule: Schedule::new(&core.policy().settings),
            now: core.clock.now(),
            core,
            tx,
        })
    }

    /// Rotates one key or both, and names them for the audit record.
    pub(crate) fn rotate(&mut self, only: Option<Rotated>) -> Result<String, KeyError> {
        let mut rotated = Vec::new();
        if only != Some(Rotated::Encryption) {
            self.keyring.signers.rotate(self.schedule, self.now)?;
            rotated.push("signing");
        }
        if only != Some(Rotated::Signing) {
            self.keyring.tokens.rotate(self.schedule, self.now)?;
            rotated.push("encryption");
        }
        Ok(rotated.join(" "))
    }

    pub(crate) fn revoke(&mut self, kid: &Kid) -> Result<(), KeyError> {
        self.keyring.signers.revoke(kid, self.schedule, self.now)
    }

    /// Replaces the encryption key with no overlap, and ends every login.
    pub(crate) async fn reset_encryption(&mut self) -> sqlx::Result<()> {
        self.keyring.tokens = TokenKeys::new(self.now);
        query("DELETE FROM logins").execute(&mut *self.tx).await.map(drop)
    }

    pub(crate) async fn commit(mut self, record: impl Into<Option<Record>>) -> sqlx::Result<()> {
        keys::save(&mut self.tx, &self.storage_key, &self.keyring, self.now).await?;
        if let Some(record) = record.into() {
            record.write(&self.core.audit, &mut self.tx).await?;
        }
        self.tx.publish(Topic::Replicas, Event::Resync);
        self.tx.commit().await
    }
}
