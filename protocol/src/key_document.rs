//! The list of lease-signing keys, signed by the master's root key.

use serde::{Deserialize, Serialize};

use crate::{Kid, PublicKey, Signature, SigningKey, Timestamp};

const VERSION: u32 = 1;

/// Why a key document is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyDocumentError {
    /// It is in a format that this release does not know.
    #[error("the key document has format version {0}, which needs a newer release")]
    UnknownVersion(u32),
    /// The pinned root key did not sign it.
    #[error("the key document is not signed by the pinned root key")]
    BadSignature,
    /// A later one has been seen.
    #[error("the key document's serial {offered} is older than {held}, which was seen before")]
    Rollback {
        /// The refused document's serial.
        offered: u64,
        /// The highest serial seen.
        held: u64,
    },
}

/// What a published key is for. Relays accept leases from keys of either kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KeyStatus {
    /// It signs leases, or has until lately, or soon will.
    Active,
    /// It takes over if the active key is revoked, with no need for the root key.
    Standby,
}

/// One key that signs leases.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PublishedKey {
    /// The name in its leases' footers.
    pub kid: Kid,
    /// The key, as a DER SubjectPublicKeyInfo in standard base64.
    #[serde(with = "spki")]
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub public_key: PublicKey,
    /// When relays begin to accept it.
    pub valid_from: Timestamp,
    /// When they stop.
    pub valid_until: Timestamp,
    /// What it is for.
    pub status: KeyStatus,
}

/// The document at `/.well-known/wavry-keys.json`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct KeyDocument {
    /// The format's version.
    pub version: u32,
    /// Grows with every change, so that an old document cannot bring back an old key.
    pub serial: u64,
    /// The key that signed it. Trust it only if it is the one pinned, or at first contact.
    pub root_key: PublicKey,
    /// The keys that sign leases.
    pub signing_keys: Vec<PublishedKey>,
    /// The root key's signature over [`KeyDocument::message`].
    pub signature: Signature,
}

impl KeyDocument {
    /// Makes a document signed by `root`.
    pub fn sign(serial: u64, signing_keys: Vec<PublishedKey>, root: &SigningKey) -> Self {
        let root_key = root.public_key();
        let signature = root.sign(Self::message(serial, &root_key, &signing_keys).as_bytes());
        Self::assemble(serial, root_key, signing_keys, signature)
    }

    /// Makes a document with a signature over [`KeyDocument::message`] that was made elsewhere.
    pub fn assemble(
        serial: u64,
        root_key: PublicKey,
        signing_keys: Vec<PublishedKey>,
        signature: Signature,
    ) -> Self {
        Self { version: VERSION, serial, root_key, signing_keys, signature }
    }

    /// The text that the root key signs. No field can hold a space or a line break.
    pub fn message(serial: u64, root_key: &PublicKey, signing_keys: &[PublishedKey]) -> String {
        let mut message = format!("wavry-keys-v{VERSION}\n{serial}\n{root_key}\n");
        for key in signing_keys {
            let status = match key.status {
                KeyStatus::Active => "active",
                KeyStatus::Standby => "standby",
            };
            let (from, until) = (key.valid_from.as_millis(), key.valid_until.as_millis());
            message += &format!("{} {} {from} {until} {status}\n", key.kid, key.public_key);
        }
        message
    }

    /// Checks that `root` signed the document, and that its serial is at least `held`.
    pub fn verify(&self, root: &PublicKey, held: u64) -> Result<(), KeyDocumentError> {
        if self.version != VERSION {
            return Err(KeyDocumentError::UnknownVersion(self.version));
        }
        let message = Self::message(self.serial, &self.root_key, &self.signing_keys);
        if !root.verifies(message.as_bytes(), &self.signature) {
            return Err(KeyDocumentError::BadSignature);
        }
        if self.serial < held {
            return Err(KeyDocumentError::Rollback { offered: self.serial, held });
        }
        Ok(())
    }
}

mod spki {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::PublicKey;

    /// The DER that precedes an Ed25519 key's bytes (RFC 8410).
    const PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

    pub(super) fn serialize<S: Serializer>(
        key: &PublicKey,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode([PREFIX, key.as_bytes()].concat()))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<PublicKey, D::Error> {
        let der = STANDARD.decode(String::deserialize(deserializer)?).unwrap_or_default();
        der.strip_prefix(PREFIX)
            .and_then(|key| key.try_into().ok())
            .map(PublicKey::from_bytes)
            .ok_or_else(|| D::Error::custom("expected an Ed25519 SubjectPublicKeyInfo in base64"))
    }
}
