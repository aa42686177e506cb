//! A device's name and keys.

use serde::{Deserialize, Serialize};
use wavry_protocol::api::DeviceKeys;
use wavry_protocol::{DeviceId, NoiseSecret, SigningKey};

/// One installation of a program, known to its peers by its key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Device {
    pub(crate) name: String,
    pub(crate) noise_secret: NoiseSecret,
    pub(crate) signing_key: SigningKey,
}

impl Device {
    /// A new device. `name` is for people.
    pub fn generate(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            noise_secret: NoiseSecret::generate(),
            signing_key: SigningKey::generate(),
        }
    }

    /// What it calls itself.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The fingerprint of its keys.
    pub fn id(&self) -> DeviceId {
        self.keys().id()
    }

    pub(crate) fn keys(&self) -> DeviceKeys {
        DeviceKeys {
            signing_key: self.signing_key.public_key(),
            noise_key: self.noise_secret.public_key(),
        }
    }

    /// What it signs a ring's entries with.
    pub(crate) fn author(&self) -> (DeviceId, &SigningKey) {
        (self.id(), &self.signing_key)
    }

    /// Its static key in the end-to-end handshake.
    pub fn noise_secret(&self) -> &NoiseSecret {
        &self.noise_secret
    }
}
