//! Second factors' secrets at rest: AES-256-GCM, bound to their owner.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit, Payload};
use wavry_protocol::{UserId, random_bytes};
use zeroize::Zeroizing;

use super::Keys;

const NONCE: usize = 12;

impl Keys {
    /// A random nonce and the ciphertext, in hexadecimal.
    pub(crate) fn seal(&self, owner: UserId, secret: &[u8]) -> String {
        let nonce = random_bytes::<NONCE>();
        let sealed = self
            .cipher()
            .encrypt(&nonce.into(), Payload { msg: secret, aad: owner.as_bytes() })
            .expect("only a message of 64 GiB is refused");
        hex::encode([&nonce[..], &sealed].concat())
    }

    /// `None` if it was changed, or sealed for another user or under another key.
    pub(crate) fn unseal(&self, owner: UserId, sealed: &str) -> Option<Zeroizing<Vec<u8>>> {
        let bytes = hex::decode(sealed).ok()?;
        let (&nonce, msg) = bytes.split_first_chunk::<NONCE>()?;
        let secret = self.cipher().decrypt(&nonce.into(), Payload { msg, aad: owner.as_bytes() });
        secret.ok().map(Zeroizing::new)
    }

    fn cipher(&self) -> Aes256Gcm {
        Aes256Gcm::new(self.0.totp.expose().into())
    }
}

#[cfg(test)]
mod tests {
    use wavry_protocol::Timestamp;

    use super::super::KeyFile;
    use super::*;

    #[test]
    fn a_sealed_secret_opens_only_for_its_owner() {
        let keys = Keys(KeyFile::generate(Timestamp::from_millis(0)).unwrap());
        let owner = UserId::random();
        let sealed = keys.seal(owner, b"secret");
        assert_eq!(*keys.unseal(owner, &sealed).unwrap(), b"secret");
        assert_ne!(keys.seal(owner, b"secret"), sealed);
        assert!(keys.unseal(UserId::random(), &sealed).is_none());
        assert!(keys.unseal(owner, &sealed[..10]).is_none());
    }
}
