//! `keys.json`.

use anyhow::Result;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use wavry_protocol::{
    KeyDocument, KeyStatus, PublishedKey, Secret, SigningKey, Timestamp, random_bytes,
};
use wavry_service::files::Stored;
use zeroize::Zeroizing;

use crate::clock::DAY;

const VALID_DAYS: u32 = 3650;

#[derive(Serialize, Deserialize)]
pub(super) struct KeyFile {
    root: SigningKey,
    pub(super) signing: SigningKey,
    standby: SigningKey,
    pub(super) document: KeyDocument,
    pub(super) tokens: SymmetricKey,
    pub(super) totp: SymmetricKey,
    pub(super) pseudonyms: SymmetricKey,
    pub(super) certificate: OwnCertificate,
}

impl Stored for KeyFile {
    const VERSION: u32 = 1;
}

impl KeyFile {
    pub(super) fn generate(now: Timestamp) -> Result<Self> {
        let [root, signing, standby] = [(); 3].map(|()| SigningKey::generate());
        let publish = |key: &SigningKey, status| PublishedKey {
            kid: key.public_key().kid(),
            public_key: key.public_key(),
            // A relay whose clock is behind should blame its clock, not an unknown key.
            valid_from: now.whole_seconds() - DAY,
            valid_until: now.whole_seconds() + VALID_DAYS * DAY,
            status,
        };
        let published =
            vec![publish(&signing, KeyStatus::Active), publish(&standby, KeyStatus::Standby)];
        let made = rcgen::generate_simple_self_signed(["wavry-master".to_owned()])?;
        Ok(Self {
            document: KeyDocument::sign(1, published, &root),
            root,
            signing,
            standby,
            tokens: SymmetricKey::generate(),
            totp: SymmetricKey::generate(),
            pseudonyms: SymmetricKey::generate(),
            certificate: OwnCertificate {
                chain: made.cert.pem(),
                key: made.signing_key.serialize_pem().into(),
            },
        })
    }

    /// Whether the document is the root key's, and lists the keys that are here.
    pub(super) fn is_whole(&self) -> bool {
        self.document.verify(&self.root.public_key(), 0).is_ok()
            && [&self.signing, &self.standby].iter().all(|key| self.published(key).is_some())
    }

    pub(super) fn published(&self, key: &SigningKey) -> Option<&PublishedKey> {
        self.document.signing_keys.iter().find(|listed| listed.public_key == key.public_key())
    }
}

/// The certificate that is served when the admin gives none, in PEM. Users pin its key.
#[derive(Serialize, Deserialize)]
pub(crate) struct OwnCertificate {
    pub(crate) chain: String,
    pub(crate) key: Secret,
}

/// 256 secret bits, written in hexadecimal.
pub(super) struct SymmetricKey(Zeroizing<[u8; 32]>);

impl SymmetricKey {
    fn generate() -> Self {
        Self(random_bytes().into())
    }

    pub(super) fn expose(&self) -> &[u8; 32] {
        &self.0
    }
}

impl Serialize for SymmetricKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Secret::from(hex::encode(self.expose())).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SymmetricKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut key = Zeroizing::new([0; 32]);
        hex::decode_to_slice(Secret::deserialize(deserializer)?.expose(), &mut *key)
            .map_err(|_| D::Error::custom("expected a key of 64 hexadecimal digits"))?;
        Ok(Self(key))
    }
}
