//! Identifiers and small values, parsed once at the edge.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::text::{as_text, base64_bytes};
use crate::{NoiseKey, ParseError, PublicKey};

macro_rules! uuid_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Uuid);

        impl $name {
            /// A new random identifier.
            pub fn random() -> Self {
                Self(Uuid::new_v4())
            }

            /// Wraps the raw bytes.
            pub const fn from_bytes(bytes: [u8; 16]) -> Self {
                Self(Uuid::from_bytes(bytes))
            }

            /// The raw bytes.
            pub const fn as_bytes(&self) -> &[u8; 16] {
                self.0.as_bytes()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                text.parse().map(Self).map_err(|_| ParseError("a UUID"))
            }
        }

        as_text!($name);
    };
}

uuid_id! {
    /// Names one session between two peers, across its leases and relays.
    SessionId
}

uuid_id! {
    /// Names one lease.
    Jti
}

uuid_id! {
    /// Names an account at the master.
    UserId
}

uuid_id! {
    /// Names one login of an account.
    LoginId
}

uuid_id! {
    /// Names a master together with its replicas and its backups.
    DeploymentId
}

base64_bytes! {
    /// Names a relay: its Ed25519 public key.
    RelayId, 32, "a relay id: 32 bytes in URL-safe base64"
}

impl RelayId {
    /// The key that checks this relay's signatures.
    pub fn public_key(&self) -> PublicKey {
        PublicKey::from_bytes(self.0)
    }
}

impl From<PublicKey> for RelayId {
    fn from(key: PublicKey) -> Self {
        Self(*key.as_bytes())
    }
}

/// Declares the first 128 bits of a SHA-256, written in hexadecimal for people to compare.
macro_rules! fingerprint {
    ($(#[$doc:meta])* $name:ident, $expected:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(u128);

        impl $name {
            pub(crate) fn from_digest(digest: &[u8; 32]) -> Self {
                Self(u128::from_be_bytes(std::array::from_fn(|i| digest[i])))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:032x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                match u128::from_str_radix(text, 16) {
                    Ok(id) if text.len() == 32 && !text.starts_with('+') => Ok(Self(id)),
                    _ => Err(ParseError($expected)),
                }
            }
        }

        as_text!($name);
    };
}

fingerprint! {
    /// Names a device: the fingerprint of its two public keys.
    DeviceId, "a device id: 32 hexadecimal digits"
}

fingerprint! {
    /// Names a device ring: the fingerprint of its first entry.
    RingId, "a ring id: 32 hexadecimal digits"
}

impl DeviceId {
    /// The id of the device that holds these keys.
    pub fn of(signing_key: &PublicKey, noise_key: &NoiseKey) -> Self {
        let parts = [b"wavry-device-v1", &signing_key.as_bytes()[..], noise_key.as_bytes()];
        Self::from_digest(&Sha256::digest(parts.concat()).into())
    }
}

/// Which end of a session a peer is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// The peer that asked for the session.
    Client = 0,
    /// The peer that consented to it.
    Host = 1,
}

impl Role {
    /// Both roles, in the order of [`Role::index`].
    pub const BOTH: [Self; 2] = [Self::Client, Self::Host];

    /// The position in a lease's `peers`.
    pub const fn index(self) -> usize {
        self as usize
    }

    /// The other end.
    pub const fn other(self) -> Self {
        match self {
            Self::Client => Self::Host,
            Self::Host => Self::Client,
        }
    }
}

/// A rate in thousands of bits of UDP payload a second. Never zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Kbps(NonZeroU32);

impl Kbps {
    /// The rate past which a relay notes a session, unless the master is set otherwise.
    pub const DEFAULT_SOFT: Self = Self::new(51_200).expect("not zero");
    /// The rate past which a relay drops a session's packets, unless the master is set otherwise.
    pub const DEFAULT_HARD: Self = Self::new(102_400).expect("not zero");

    /// `None` for zero.
    pub const fn new(kbps: u32) -> Option<Self> {
        match NonZeroU32::new(kbps) {
            Some(kbps) => Some(Self(kbps)),
            None => None,
        }
    }

    /// The number.
    pub const fn get(self) -> u32 {
        self.0.get()
    }
}
