//! The hash that names a ring's entries and its vault.

use sha2::{Digest as _, Sha256};

use crate::text::base64_bytes;

base64_bytes! {
    /// A SHA-256.
    Digest, 32, "a digest: 32 bytes in URL-safe base64"
}

impl Digest {
    /// The digest of `text`.
    pub fn of(text: &str) -> Self {
        Self(Sha256::digest(text).into())
    }
}
