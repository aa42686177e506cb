//! Tokens that only the master can make or read: PASETO `v4.local`.

use pasetors::Local;
use pasetors::token::UntrustedToken;
use pasetors::version4::{LocalToken, V4};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wavry_protocol::{Secret, Timestamp};

use super::store::Keys;
use crate::base::db::Db;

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
        let (key, purpose) = (&self.keyring().tokens.current, Some(C::PURPOSE.as_bytes()));
        LocalToken::encrypt(&key.paseto(), &payload, Some(key.id.as_bytes()), purpose)
            .expect("the payload is not empty, and the system supplies randomness")
            .into()
    }

    /// The claims, and when they expire.
    pub(crate) fn read_token<C: Claims>(
        &self,
        token: &str,
        now: Timestamp,
    ) -> Result<(C, Timestamp), TokenError> {
        let (keyring, purpose) = (self.keyring(), Some(C::PURPOSE.as_bytes()));
        let token = parse(token).ok_or(TokenError::Foreign)?;
        let key = keyring.tokens.find(token.untrusted_footer()).ok_or(TokenError::Foreign)?;
        let token = LocalToken::decrypt(&key.paseto(), &token, Some(key.id.as_bytes()), purpose)
            .map_err(|_| TokenError::Foreign)?;
        let Payload { exp, claims } =
            serde_json::from_str(token.payload()).map_err(|_| TokenError::Foreign)?;
        if now >= exp {
            return Err(TokenError::Expired);
        }
        Ok((claims, exp))
    }

    /// Looks in the database if `token` names a key that this replica has not heard of yet.
    pub(crate) async fn fetch_key_of(&self, token: &str, db: &Db) -> sqlx::Result<()> {
        if parse(token).is_some_and(|t| self.keyring().tokens.find(t.untrusted_footer()).is_none())
        {
            self.load(&mut *db.read().await?).await?;
        }
        Ok(())
    }
}

fn parse(token: &str) -> Option<UntrustedToken<Local, V4>> {
    UntrustedToken::try_from(token).ok()
}
