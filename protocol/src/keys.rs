//! Ed25519 keys, which sign, and X25519 keys, which Noise uses.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::Signer;
use pasetors::keys::{AsymmetricPublicKey, AsymmetricSecretKey};
use pasetors::paserk::{FormatAsPaserk, Id};
use pasetors::version4::V4;
use zeroize::Zeroizing;

use crate::text::{self, as_text, base64_bytes, from_text};
use crate::{ParseError, random_bytes};

const PASERK_PUBLIC: &str = "k4.public.";

/// An Ed25519 public key, written as a PASERK: `k4.public.…`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// Wraps the raw bytes.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The raw bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The key's PASERK id, `k4.pid.…`.
    pub fn kid(&self) -> Kid {
        let mut kid = String::new();
        FormatAsPaserk::fmt(&Id::from(&self.to_paseto()), &mut kid).expect("a string takes text");
        Kid(kid)
    }

    /// Whether this key made `signature` over `message`. A weak key verifies nothing.
    #[must_use]
    pub fn verifies(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        ed25519_dalek::VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(message, &signature))
            .is_ok()
    }

    pub(crate) fn to_paseto(self) -> AsymmetricPublicKey<V4> {
        AsymmetricPublicKey::from(&self.0).expect("only the length is checked")
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PASERK_PUBLIC}{}", text::encode(&self.0))
    }
}

impl FromStr for PublicKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        const EXPECTED: &str = "a public key: `k4.public.` and 43 characters of URL-safe base64";
        let encoded = text.strip_prefix(PASERK_PUBLIC).ok_or(ParseError(EXPECTED))?;
        text::decode(encoded, EXPECTED).map(Self)
    }
}

as_text!(PublicKey);

base64_bytes! {
    /// An Ed25519 signature.
    Signature, 64, "a signature: 64 bytes in URL-safe base64"
}

/// An Ed25519 private key. It does not print and is zeroed on drop; it serialises as its seed.
#[derive(Clone)]
pub struct SigningKey {
    key: ed25519_dalek::SigningKey,
    /// Kept because building it costs as much as a signature.
    pub(crate) paseto: AsymmetricSecretKey<V4>,
}

impl SigningKey {
    /// A new random key.
    pub fn generate() -> Self {
        Self::from_bytes(random_bytes()).expect("a random seed is not all zeros")
    }

    /// The key with this seed, which must not be all zeros.
    pub fn from_bytes(seed: [u8; 32]) -> Result<Self, ParseError> {
        const UNUSABLE: ParseError = ParseError("a private key that is not all zeros");
        // The PASETO library panics on a zero seed.
        if seed == [0; 32] {
            return Err(UNUSABLE);
        }
        let key = ed25519_dalek::SigningKey::from_bytes(&seed);
        let pair = Zeroizing::new(key.to_keypair_bytes());
        let paseto = AsymmetricSecretKey::from(pair.as_slice()).map_err(|_| UNUSABLE)?;
        Ok(Self { key, paseto })
    }

    /// The seed.
    pub fn expose(&self) -> &[u8; 32] {
        self.key.as_bytes()
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.key.verifying_key().to_bytes())
    }

    /// Signs `message`, which should begin with a label that says what it is for.
    pub fn sign(&self, message: &[u8]) -> Signature {
        Signature(self.key.sign(message).to_bytes())
    }
}

base64_bytes! {
    /// An X25519 public key.
    NoiseKey, 32, "an X25519 key: 32 bytes in URL-safe base64"
}

/// An X25519 private key. It does not print and is zeroed on drop; it serialises as its bytes.
#[derive(Clone)]
pub struct NoiseSecret(x25519_dalek::StaticSecret);

impl NoiseSecret {
    /// A new random key.
    pub fn generate() -> Self {
        Self::from_bytes(random_bytes())
    }

    /// Wraps the raw bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes.into())
    }

    /// The raw bytes.
    pub fn expose(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    /// The public half.
    pub fn public_key(&self) -> NoiseKey {
        NoiseKey(x25519_dalek::PublicKey::from(&self.0).to_bytes())
    }
}

macro_rules! private_key_text {
    ($name:ident, $from_bytes:expr) => {
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}(..)", stringify!($name))
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                text::decode(text, "a private key: 32 bytes in URL-safe base64")
                    .and_then($from_bytes)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&Zeroizing::new(text::encode(self.expose())))
            }
        }

        from_text!($name);
    };
}

private_key_text!(SigningKey, Self::from_bytes);
private_key_text!(NoiseSecret, |bytes| Ok(Self::from_bytes(bytes)));

/// Names a key that signs leases.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kid(String);

impl fmt::Display for Kid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for Kid {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if !(1..=64).contains(&text.len()) || !text.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(ParseError("a key id: 1 to 64 visible ASCII characters"));
        }
        Ok(Self(text.to_owned()))
    }
}

as_text!(Kid);
