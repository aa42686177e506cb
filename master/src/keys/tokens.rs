//! Tokens that only the master can make or read: PASETO `v4.local`.

use pasetors::Local;
use pasetors::keys::SymmetricKey;
use pasetors::token::UntrustedToken;
use pasetors::version4::{LocalToken, V4};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wavry_protocol::{Secret, Timestamp};

use super::Keys;

/// What one kind of token says.
pub(crate) trait Claims: Serialize + DeserializeOwned {
    /// The implicit assertion, which keeps one kind from passing for another.
    const PURPOSE: &str;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TokenError {
    /// This master did not make it, or made it for another purpose.
    Foreign,
    Expired,
}

#[derive(Serialize, Deserialize)]
struct Payload<C> {
    exp: Timestamp,
    #[serde(flatten)]
    claims: C,
}

impl Keys {
    pub(crate) fn make_token<C: Claims>(&self, claims: C, exp: Timestamp) -> Secret {
        let payload = serde_json::to_vec(&Payload { exp, claims }).expect("claims are plain data");
        LocalToken::encrypt(&self.token_key(), &payload, None, Some(C::PURPOSE.as_bytes()))
            .expect("the payload is not empty, and the system supplies randomness")
            .into()
    }

    /// The claims, and when they expire.
    pub(crate) fn read_token<C: Claims>(
        &self,
        token: &str,
        now: Timestamp,
    ) -> Result<(C, Timestamp), TokenError> {
        let purpose = Some(C::PURPOSE.as_bytes());
        let token = UntrustedToken::<Local, V4>::try_from(token)
            .and_then(|token| LocalToken::decrypt(&self.token_key(), &token, None, purpose))
            .map_err(|_| TokenError::Foreign)?;
        let Payload { exp, claims } =
            serde_json::from_str(token.payload()).map_err(|_| TokenError::Foreign)?;
        if now >= exp {
            return Err(TokenError::Expired);
        }
        Ok((claims, exp))
    }

    fn token_key(&self) -> SymmetricKey<V4> {
        SymmetricKey::from(self.0.tokens.expose()).expect("only the length is checked")
    }
}
