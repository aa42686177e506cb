//! The token in a recovery mail: 256 random bits, a dot, and their HMAC.

use wavry_protocol::Secret;

use crate::platform::keys::{Keys, digest};

/// What the database holds of a token. Only a genuine one has it, so no other can be looked up.
pub(super) struct TokenDigest(String);

impl TokenDigest {
    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

pub(super) fn make(keys: &Keys) -> (Secret, TokenDigest) {
    let token = authenticated(keys, Secret::random().expose());
    let digest = TokenDigest(digest(token.expose()));
    (token, digest)
}

/// `None` unless this master made it. Secrets compare in constant time.
pub(super) fn check(keys: &Keys, token: &Secret) -> Option<TokenDigest> {
    let token = Secret::from(token.expose().trim());
    let (random, _) = token.expose().split_once('.')?;
    (authenticated(keys, random) == token).then(|| TokenDigest(digest(token.expose())))
}

fn authenticated(keys: &Keys, random: &str) -> Secret {
    format!("{random}.{}", keys.pseudonym("recovery token", random)).into()
}
