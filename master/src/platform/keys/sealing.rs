//! Secrets at rest: AES-256-GCM, bound to what they belong to.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit, Payload};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use wavry_protocol::{Secret, random_bytes};
use zeroize::Zeroizing;

const NONCE: usize = 12;

/// 256 secret bits, written in hexadecimal.
#[derive(Clone)]
pub(crate) struct SymmetricKey(Zeroizing<[u8; 32]>);

impl SymmetricKey {
    pub(super) fn generate() -> Self {
        Self(random_bytes().into())
    }

    pub(super) fn from_hex(text: &str) -> Option<Self> {
        let mut key = Zeroizing::new([0; 32]);
        hex::decode_to_slice(text, &mut *key).ok().map(|()| Self(key))
    }

    pub(super) fn to_hex(&self) -> Secret {
        hex::encode(self.expose()).into()
    }

    pub(super) fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// A random nonce and the ciphertext, in hexadecimal.
    pub(super) fn seal(&self, owner: &[u8], secret: &[u8]) -> String {
        let nonce = random_bytes::<NONCE>();
        let sealed = self
            .cipher()
            .encrypt(&nonce.into(), Payload { msg: secret, aad: owner })
            .expect("only a message of 64 GiB is refused");
        hex::encode([&nonce[..], &sealed].concat())
    }

    /// `None` if it was changed, or sealed for another owner or under another key.
    pub(super) fn unseal(&self, owner: &[u8], sealed: &str) -> Option<Zeroizing<Vec<u8>>> {
        let bytes = hex::decode(sealed).ok()?;
        let (&nonce, msg) = bytes.split_first_chunk::<NONCE>()?;
        self.cipher().decrypt(&nonce.into(), Payload { msg, aad: owner }).ok().map(Zeroizing::new)
    }

    fn cipher(&self) -> Aes256Gcm {
        Aes256Gcm::new(self.expose().into())
    }
}

impl Serialize for SymmetricKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_hex().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SymmetricKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_hex(Secret::deserialize(deserializer)?.expose())
            .ok_or_else(|| D::Error::custom("expected a key of 64 hexadecimal digits"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_secret_opens_only_for_its_owner() {
        let key = SymmetricKey::generate();
        let sealed = key.seal(b"ada", b"secret");
        assert_eq!(*key.unseal(b"ada", &sealed).unwrap(), b"secret");
        assert_ne!(key.seal(b"ada", b"secret"), sealed);
        assert!(key.unseal(b"bob", &sealed).is_none());
        assert!(key.unseal(b"ada", &sealed[..10]).is_none());
    }
}
