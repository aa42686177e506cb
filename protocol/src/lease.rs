//! The lease: a PASETO `v4.public` token that lets two keys use one relay for a few minutes.

use std::time::Duration;

use pasetors::Public;
use pasetors::token::UntrustedToken;
use pasetors::version4::{PublicToken, V4};
use serde::{Deserialize, Serialize};

use crate::text::base64_bytes;
use crate::{
    Jti, Kbps, Kid, NoiseKey, PublicKey, RelayId, SessionId, SigningKey, Timestamp, WindowSize,
    random_bytes,
};

const ASSERTION: &[u8] = b"wavry-lease-v2";

/// How long a lease lasts unless its issuer is set otherwise.
const DEFAULT_LIFE: Duration = Duration::from_secs(5 * 60);
/// The longest that a lease may last.
pub const MAX_LIFE: Duration = Duration::from_secs(15 * 60);
/// The largest allowance for clock skew that a relay may be set to.
pub const MAX_SKEW: Duration = Duration::from_secs(60);

base64_bytes! {
    /// Random bytes that make each lease unlike every other.
    Nonce, 16, "a nonce: 16 bytes in URL-safe base64"
}

/// Why a lease is not good.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LeaseError {
    /// It is not a `v4.public` token with a `kid` in its footer.
    #[error("the lease is not a v4.public token with a key id")]
    Malformed,
    /// The key did not sign it.
    #[error("the lease's signature is wrong")]
    BadSignature,
    /// A claim is missing or out of range.
    #[error("a claim of the lease is missing or out of range")]
    BadClaims,
    /// Its life is over [`MAX_LIFE`].
    #[error("the lease lasts more than 15 minutes")]
    TooLong,
    /// It has run out.
    #[error("the lease has expired")]
    Expired,
    /// It has not begun.
    #[error("the lease is not yet valid")]
    NotYetValid,
}

/// A lease's claims. They name no user and no device.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// This lease's id.
    pub jti: Jti,
    /// The session that it is for.
    pub session_id: SessionId,
    /// Random bytes.
    pub nonce: Nonce,
    /// When it was issued.
    pub iat: Timestamp,
    /// When it begins.
    pub nbf: Timestamp,
    /// When it ends.
    pub exp: Timestamp,
    /// The relay that it is for.
    pub relay_id: RelayId,
    /// The client's session key, then the host's.
    pub peers: [NoiseKey; 2],
    /// The relay's replay window.
    pub seq_window: WindowSize,
    /// The rate past which the relay notes the session.
    pub soft_kbps: Kbps,
    /// The rate past which it drops packets.
    pub hard_kbps: Kbps,
}

#[derive(Serialize, Deserialize)]
struct Footer {
    kid: Kid,
}

impl Lease {
    /// A lease that begins at `now`, with the default life, window and rates.
    pub fn new(
        session_id: SessionId,
        relay_id: RelayId,
        peers: [NoiseKey; 2],
        now: Timestamp,
    ) -> Self {
        Self {
            jti: Jti::random(),
            session_id,
            nonce: Nonce(random_bytes()),
            iat: now,
            nbf: now,
            exp: now + DEFAULT_LIFE,
            relay_id,
            peers,
            seq_window: WindowSize::DEFAULT,
            soft_kbps: Kbps::DEFAULT_SOFT,
            hard_kbps: Kbps::DEFAULT_HARD,
        }
    }

    /// Makes the token, with the key's `k4.pid` as its `kid`.
    pub fn sign(&self, key: &SigningKey) -> String {
        let claims = serde_json::to_vec(self).expect("claims are plain data");
        let footer = Footer { kid: key.public_key().kid() };
        let footer = serde_json::to_vec(&footer).expect("a footer is plain data");
        PublicToken::sign(&key.paseto, &claims, Some(&footer), Some(ASSERTION))
            .expect("the key was checked when it was made, and claims are not empty")
    }

    /// Checks that the lease is in force at `now`, give or take `skew`.
    pub fn check_time(&self, now: Timestamp, skew: Duration) -> Result<(), LeaseError> {
        if now >= self.exp + skew {
            return Err(LeaseError::Expired);
        }
        if self.nbf > now + skew {
            return Err(LeaseError::NotYetValid);
        }
        Ok(())
    }
}

/// A token whose signature has not been checked.
pub struct UnverifiedLease {
    token: UntrustedToken<Public, V4>,
    kid: Kid,
}

impl UnverifiedLease {
    /// Splits a token and reads its footer.
    pub fn parse(token: &str) -> Result<Self, LeaseError> {
        let token = UntrustedToken::try_from(token).map_err(|_| LeaseError::Malformed)?;
        let Footer { kid } =
            serde_json::from_slice(token.untrusted_footer()).map_err(|_| LeaseError::Malformed)?;
        Ok(Self { token, kid })
    }

    /// The key that is said to have signed it.
    pub fn kid(&self) -> &Kid {
        &self.kid
    }

    /// Checks the signature, the form of the claims and the lease's length, but not the time.
    pub fn verify(&self, key: &PublicKey) -> Result<Lease, LeaseError> {
        let token = PublicToken::verify(&key.to_paseto(), &self.token, None, Some(ASSERTION))
            .map_err(|_| LeaseError::BadSignature)?;
        let lease: Lease =
            serde_json::from_str(token.payload()).map_err(|_| LeaseError::BadClaims)?;
        if lease.exp.since(lease.iat.min(lease.nbf)) > MAX_LIFE {
            return Err(LeaseError::TooLong);
        }
        Ok(lease)
    }
}
