//! The form of `device.json`, whose keys may be encrypted under a passphrase.

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use argon2::{Algorithm, Argon2, Params, Version};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use wavry_protocol::{NoiseSecret, Secret, SigningKey, random_bytes};
use wavry_service::files::Stored;
use zeroize::Zeroizing;

use crate::Device;

const KDF: &str = "argon2id";
const CIPHER: &str = "aes-256-gcm";
const PURPOSE: &[u8] = b"wavry-device-key-v1";
/// RFC 9106's choice for machines that cannot spare gigabytes.
const COSTS: Costs = Costs { memory_kib: 64 << 10, passes: 3, lanes: 4 };
/// So that a damaged file cannot take all of the memory, or hours.
const MAX_COSTS: Costs = Costs { memory_kib: 1 << 20, passes: 16, lanes: 16 };

#[derive(Serialize, Deserialize)]
pub(crate) struct KeyFile {
    name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    noise_secret: Option<NoiseSecret>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    signing_key: Option<SigningKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    encrypted: Option<Encrypted>,
}

impl Stored for KeyFile {
    const VERSION: u32 = 1;
}

#[derive(Serialize, Deserialize)]
struct Encrypted {
    kdf: String,
    #[serde(flatten)]
    costs: Costs,
    salt: String,
    cipher: String,
    nonce: String,
    /// The Noise secret, then the signing key's seed.
    ciphertext: String,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Costs {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

/// Why a key file gives no device.
#[derive(Debug, PartialEq)]
pub(crate) enum Fault {
    PassphraseNeeded,
    WrongPassphrase,
    Unusable(&'static str),
}

impl KeyFile {
    pub(crate) fn new(device: &Device, passphrase: Option<&Secret>) -> Result<Self, Fault> {
        let Device { name, noise_secret, signing_key } = device.clone();
        let Some(passphrase) = passphrase else {
            let (noise_secret, signing_key) = (Some(noise_secret), Some(signing_key));
            return Ok(Self { name, noise_secret, signing_key, encrypted: None });
        };
        let (salt, nonce) = (random_bytes::<16>(), random_bytes::<12>());
        let keys = Zeroizing::new([&noise_secret.expose()[..], signing_key.expose()].concat());
        let ciphertext = (COSTS.cipher(passphrase, &salt)?)
            .encrypt(&nonce.into(), Payload { msg: &keys, aad: PURPOSE })
            .map_err(|_| Fault::Unusable("its keys cannot be encrypted"))?;
        let encrypted = Encrypted {
            kdf: KDF.into(),
            costs: COSTS,
            salt: URL_SAFE_NO_PAD.encode(salt),
            cipher: CIPHER.into(),
            nonce: URL_SAFE_NO_PAD.encode(nonce),
            ciphertext: URL_SAFE_NO_PAD.encode(ciphertext),
        };
        Ok(Self { name, noise_secret: None, signing_key: None, encrypted: Some(encrypted) })
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.encrypted.is_some()
    }

    pub(crate) fn open(self, passphrase: Option<&Secret>) -> Result<Device, Fault> {
        let (noise_secret, signing_key) = match self.encrypted {
            Some(encrypted) => encrypted.open(passphrase.ok_or(Fault::PassphraseNeeded)?)?,
            None => self.noise_secret.zip(self.signing_key).ok_or(NO_KEYS)?,
        };
        Ok(Device { name: self.name, noise_secret, signing_key })
    }
}

const NO_KEYS: Fault = Fault::Unusable("it does not hold both keys");

impl Encrypted {
    fn open(&self, passphrase: &Secret) -> Result<(NoiseSecret, SigningKey), Fault> {
        if (self.kdf.as_str(), self.cipher.as_str()) != (KDF, CIPHER) {
            return Err(Fault::Unusable("it is not encrypted with Argon2id and AES-256-GCM"));
        }
        let (salt, nonce) = (decode::<16>(&self.salt)?, decode::<12>(&self.nonce)?);
        let ciphertext = decode::<80>(&self.ciphertext)?;
        let keys = (self.costs.cipher(passphrase, &salt)?)
            .decrypt(&nonce.into(), Payload { msg: &ciphertext, aad: PURPOSE })
            .map(Zeroizing::new)
            .map_err(|_| Fault::WrongPassphrase)?;
        let ([noise, seed], []) = keys.as_chunks() else { return Err(NO_KEYS) };
        Ok((NoiseSecret::from_bytes(*noise), SigningKey::from_bytes(*seed).map_err(|_| NO_KEYS)?))
    }
}

impl Costs {
    fn cipher(self, passphrase: &Secret, salt: &[u8]) -> Result<Aes256Gcm, Fault> {
        const OUT_OF_RANGE: Fault = Fault::Unusable("its Argon2id parameters are out of range");
        let Self { memory_kib, passes, lanes } = self;
        if memory_kib > MAX_COSTS.memory_kib || passes > MAX_COSTS.passes || lanes > MAX_COSTS.lanes
        {
            return Err(OUT_OF_RANGE);
        }
        let params = Params::new(memory_kib, passes, lanes, Some(32)).map_err(|_| OUT_OF_RANGE)?;
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into(passphrase.expose().as_bytes(), salt, &mut *key)
            .map_err(|_| Fault::Unusable("there is not enough memory to derive its key"))?;
        Ok(Aes256Gcm::new((&*key).into()))
    }
}

fn decode<const N: usize>(text: &str) -> Result<[u8; N], Fault> {
    let bytes = URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or(Fault::Unusable("its salt, nonce or ciphertext is damaged"))
}
