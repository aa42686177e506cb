//! The keyring in the database, and this replica's copy of it.

use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, bail};
use sqlx::{AnyConnection, query, query_as, query_scalar};
use wavry_protocol::Timestamp;
use zeroize::Zeroizing;

use super::keyring::Keyring;
use super::schedule::Schedule;
use super::sealing::SymmetricKey;
use super::storage_key::KeySource;
use crate::base::db::{Db, Tx, to_json};
use crate::base::settings::Settings;

pub(crate) struct Keys {
    pub(crate) storage_key: SymmetricKey,
    cached: RwLock<Cached>,
}

#[derive(Clone)]
struct Cached {
    revision: i64,
    keyring: Arc<Keyring>,
}

impl Keys {
    /// Reads the keys. It makes them only for a database that has never had any.
    pub(crate) async fn open(settings: &Settings, db: &Db, now: Timestamp) -> anyhow::Result<Self> {
        let source = KeySource::new(settings)?;
        // A command may be slow, so it runs before the lock is taken.
        let found = source.read().await?;
        let mut tx = db.write().await?;
        let root_key: Option<String> =
            query_scalar("SELECT value FROM facts WHERE name = 'root_key'")
                .fetch_optional(&mut *tx)
                .await?;
        let storage_key = match (found, &root_key) {
            (Some(key), _) => key,
            (None, None) => source.read_or_make().await?,
            // Another replica may have made it while this one waited for the lock.
            (None, Some(_)) => source.read().await?.with_context(|| {
                format!(
                    "the storage key {source} is missing, and the database's keys are encrypted \
                     under it; copy it from another replica or restore it from a backup"
                )
            })?,
        };
        if root_key.is_none() {
            save(&mut tx, &storage_key, &Keyring::generate(Schedule::new(settings), now)?, now)
                .await?;
        }
        let Some((revision, sealed)) = row(&mut tx).await? else {
            bail!("the database has lost its keys; restore it from a backup");
        };
        let cached = unseal(&storage_key, revision, &sealed).with_context(|| {
            format!(
                "the storage key from {source} does not open the database's keys: \
                 it is the wrong key, or they are damaged"
            )
        })?;
        tx.commit().await?;
        Ok(Self { storage_key, cached: RwLock::new(cached) })
    }

    /// The keyring as this replica last saw it.
    pub(crate) fn keyring(&self) -> Arc<Keyring> {
        self.cached().keyring
    }

    /// The keyring as the database has it, which becomes this replica's copy.
    pub(crate) async fn load(&self, db: &mut AnyConnection) -> sqlx::Result<Arc<Keyring>> {
        let revision = query_scalar("SELECT revision FROM key_ring").fetch_one(&mut *db).await?;
        self.load_revision(db, revision).await
    }

    /// As [`Self::load`], for a caller that has just read the keyring's `revision`.
    pub(crate) async fn load_revision(
        &self,
        db: &mut AnyConnection,
        revision: i64,
    ) -> sqlx::Result<Arc<Keyring>> {
        let before = self.cached();
        if revision == before.revision {
            return Ok(before.keyring);
        }
        let (revision, sealed) = row(db).await?.ok_or(sqlx::Error::RowNotFound)?;
        let found = unseal(&self.storage_key, revision, &sealed).ok_or_else(|| {
            let cause = "the storage key no longer opens the keys; restart with the new one";
            sqlx::Error::Io(std::io::Error::other(cause))
        })?;
        let mut cached = self.cached.write().unwrap_or_else(PoisonError::into_inner);
        // A slow reader must not undo a quicker one, but a database that went back is followed.
        if cached.revision == before.revision || cached.revision < revision {
            *cached = found.clone();
        }
        Ok(found.keyring)
    }

    fn cached(&self) -> Cached {
        self.cached.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub(crate) async fn save(
    tx: &mut Tx,
    storage_key: &SymmetricKey,
    keyring: &Keyring,
    now: Timestamp,
) -> sqlx::Result<()> {
    // By the clock, so that a database that went back does not use a revision twice.
    let revision =
        row(tx).await?.map_or(0, |(last, _)| last.saturating_add(1)).max(now.as_millis());
    let json = Zeroizing::new(to_json(keyring)?);
    query(
        "INSERT INTO key_ring (id, revision, sealed) VALUES (1, $1, $2)
         ON CONFLICT (id) DO UPDATE SET revision = $1, sealed = $2",
    )
    .bind(revision)
    .bind(storage_key.seal(label(revision).as_bytes(), json.as_bytes()))
    .execute(&mut **tx)
    .await?;
    query(
        "INSERT INTO facts (name, value) VALUES ('root_key', $1)
         ON CONFLICT (name) DO UPDATE SET value = $1",
    )
    .bind(keyring.signers.document.root_key.to_string())
    .execute(&mut **tx)
    .await
    .map(drop)
}

async fn row(db: &mut AnyConnection) -> sqlx::Result<Option<(i64, String)>> {
    query_as("SELECT revision, sealed FROM key_ring").fetch_optional(db).await
}

fn unseal(storage_key: &SymmetricKey, revision: i64, sealed: &str) -> Option<Cached> {
    let json = storage_key.unseal(label(revision).as_bytes(), sealed)?;
    Some(Cached { revision, keyring: Arc::new(serde_json::from_slice(&json).ok()?) })
}

fn label(revision: i64) -> String {
    format!("wavry-key-ring-v1 {revision}")
}
