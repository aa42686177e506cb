//! The master's keys: storing them, and signing and sealing with them.
//! `docs/operate/keys.md` is their manual.

mod keyring;
mod schedule;
mod sealing;
mod signers;
mod storage_key;
mod store;
mod token_keys;
mod tokens;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use sqlx::AnyConnection;
use wavry_protocol::lease::Lease;
use wavry_protocol::{Kid, PublicKey, Secret, SigningKey, Timestamp, UserId};
use zeroize::Zeroizing;

pub(crate) use self::keyring::{Keyring, OwnCertificate};
pub(crate) use self::schedule::{KeyError, Schedule};
pub(crate) use self::sealing::SymmetricKey;
pub(crate) use self::signers::{Draft, Signers};
pub(crate) use self::storage_key::{KeySource, write_new};
pub(crate) use self::store::{Keys, save};
pub(crate) use self::token_keys::TokenKeys;
pub(crate) use self::tokens::{Claims, TokenError};
use crate::base::error::ApiError;

impl Keys {
    pub(crate) fn root_key(&self) -> PublicKey {
        self.keyring().signers.document.root_key
    }

    pub(crate) fn certificate(&self) -> OwnCertificate {
        self.keyring().certificate.clone()
    }

    /// Whether there is a key whose leases relays accept at `now`.
    pub(crate) fn can_sign(&self, now: Timestamp) -> bool {
        self.keyring().signers.current(now).is_some()
    }

    /// Signs with the key that the database names, so never with one that has been revoked.
    pub(crate) async fn sign(
        &self,
        db: &mut AnyConnection,
        lease: &Lease,
        now: Timestamp,
    ) -> Result<Secret, ApiError> {
        Ok(lease.sign(self.load(db).await?.lease_key(now)?).into())
    }

    /// The signing keys that relays must refuse.
    pub(crate) async fn revoked(&self, db: &mut AnyConnection) -> sqlx::Result<Vec<Kid>> {
        Ok(self.load(db).await?.signers.revoked.clone())
    }

    /// Encrypts a second factor's secret for the database.
    pub(crate) fn seal(&self, owner: UserId, secret: &[u8]) -> String {
        self.keyring().totp.seal(owner.as_bytes(), secret)
    }

    /// `None` if it was changed, or sealed for another owner or by another master.
    pub(crate) fn unseal(&self, owner: UserId, sealed: &str) -> Option<Zeroizing<Vec<u8>>> {
        let keyring = self.keyring();
        let mut keys = [&keyring.totp].into_iter().chain(&keyring.former_totp);
        keys.find_map(|key| key.unseal(owner.as_bytes(), sealed))
    }

    /// A keyed hash that stands for `text` in the audit trail.
    pub(crate) fn pseudonym(&self, salt: &str, text: &str) -> String {
        let hash = Hmac::<Sha256>::new_from_slice(self.keyring().pseudonyms.expose())
            .expect("HMAC takes a key of any length")
            .chain_update(format!("{salt}\n{text}"))
            .finalize();
        hex::encode(&hash.into_bytes()[..16])
    }
}

impl Keyring {
    pub(crate) fn lease_key(&self, now: Timestamp) -> Result<&SigningKey, ApiError> {
        let signer = self.signers.current(now).ok_or_else(|| {
            ApiError::unavailable("the master has no valid signing key; its admin must certify one")
        })?;
        Ok(&signer.key)
    }
}

/// What the database holds in place of a random secret.
pub(crate) fn digest(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}
