//! The master's keys, and all that is done with them.

mod file;
mod sealing;
mod settings;
mod tokens;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use axum::Json;
use axum::extract::State;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use sqlx::{query, query_scalar};
use utoipa_axum::routes;
use wavry_protocol::lease::Lease;
use wavry_protocol::{KeyDocument, PublicKey, Secret, Timestamp};
use wavry_service::files::Stored;

use self::file::KeyFile;
pub(crate) use self::file::OwnCertificate;
pub use self::settings::KeySettings;
pub(crate) use self::tokens::{Claims, TokenError};
use crate::app::App;
use crate::db::Db;
use crate::http::Routes;

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(key_document))
}

/// The keys that sign leases, signed by the root key.
// It has no rate limit: it comes from memory, and a relay that cannot get it cannot start.
#[utoipa::path(get, path = "/.well-known/wavry-keys.json",
    responses((status = 200, description = "The key document", body = KeyDocument)))]
async fn key_document(State(app): State<Arc<App>>) -> Json<KeyDocument> {
    Json(app.keys.0.document.clone())
}

pub(crate) struct Keys(KeyFile);

impl Keys {
    /// Reads the key file. It makes one only for a database that has never had one.
    pub(crate) async fn open(path: &Path, db: &Db, now: Timestamp) -> Result<Self> {
        let mut tx = db.write().await?;
        let known: Option<String> = query_scalar("SELECT value FROM facts WHERE name = 'root_key'")
            .fetch_optional(&mut *tx)
            .await?;
        let file = match (KeyFile::load(path)?, &known) {
            (Some(file), _) => file,
            (None, Some(root_key)) => bail!(
                "{} is missing, and the database belongs to the root key {root_key}; \
                 restore the file from a backup",
                path.display()
            ),
            (None, None) => {
                let file = KeyFile::generate(now)?;
                file.save(path)?;
                file
            }
        };
        ensure!(file.is_whole(), "{} is damaged; restore it from a backup", path.display());
        let root_key = file.document.root_key.to_string();
        ensure!(
            known.is_none_or(|known| known == root_key),
            "{} holds another master's keys; restore the file that belongs with this database",
            path.display()
        );
        query("INSERT INTO facts (name, value) VALUES ('root_key', $1) ON CONFLICT DO NOTHING")
            .bind(root_key)
            .execute(&mut *tx)
            .await?;
        tx.commit().await?;
        Ok(Self(file))
    }

    pub(crate) fn root_key(&self) -> PublicKey {
        self.0.document.root_key
    }

    pub(crate) fn certificate(&self) -> &OwnCertificate {
        &self.0.certificate
    }

    /// Whether relays accept what the signing key signs at `now`.
    pub(crate) fn can_sign(&self, now: Timestamp) -> bool {
        let published = self.0.published(&self.0.signing);
        published.is_some_and(|key| (key.valid_from..key.valid_until).contains(&now))
    }

    /// The same claims always give the same token, so no token need be stored.
    pub(crate) fn sign(&self, lease: &Lease) -> Secret {
        lease.sign(&self.0.signing).into()
    }

    /// A keyed hash that stands for `text` in the audit trail.
    pub(crate) fn pseudonym(&self, salt: &str, text: &str) -> String {
        let hash = Hmac::<Sha256>::new_from_slice(self.0.pseudonyms.expose())
            .expect("HMAC takes a key of any length")
            .chain_update(format!("{salt}\n{text}"))
            .finalize();
        hex::encode(&hash.into_bytes()[..16])
    }
}

/// What the database holds in place of a random secret.
pub(crate) fn digest(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}
