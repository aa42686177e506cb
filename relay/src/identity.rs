//! The relay's two lasting keys.

use std::path::Path;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use wavry_protocol::{NoiseKey, NoiseSecret, RelayId, SigningKey};
use wavry_service::files::{self, KeysMark, Stored};

/// The keys that make a relay the same relay from one start to the next.
#[derive(Debug, Clone)]
pub struct Identity(pub(crate) Keys);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Keys {
    pub(crate) signing_key: SigningKey,
    pub(crate) noise_secret: NoiseSecret,
}

impl Stored for Keys {
    const VERSION: u32 = 1;
}

impl Identity {
    /// Reads the keys in `data_dir`, making them only if there are none.
    pub fn open(data_dir: &Path) -> Result<Self> {
        let (path, mark) = (data_dir.join("identity.json"), KeysMark::of(data_dir));
        if let Some(keys) = Keys::load(&path)? {
            // The keys may have been put here, and the folder may be read-only.
            let _ = mark.leave();
            return Ok(Self(keys));
        }
        files::create_private_dir(data_dir)?;
        // Two first starts at once must end up with the same keys.
        let _lock = files::lock(&data_dir.join("identity.lock"))?;
        if let Some(keys) = Keys::load(&path)? {
            return Ok(Self(keys));
        }
        if let Some(warning) = mark.warning() {
            bail!(
                "{} is missing, and {warning}; restore the one or remove the other",
                path.display()
            );
        }
        let keys =
            Keys { signing_key: SigningKey::generate(), noise_secret: NoiseSecret::generate() };
        keys.save(&path)?;
        mark.leave()?;
        Ok(Self(keys))
    }

    /// What a lease for this relay holds in `relay_id`.
    pub fn relay_id(&self) -> RelayId {
        self.0.signing_key.public_key().into()
    }

    /// The key that peers encrypt their presentations to.
    pub fn noise_key(&self) -> NoiseKey {
        self.0.noise_secret.public_key()
    }
}
