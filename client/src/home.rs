//! A device, and the folder in which it keeps its key and its login.

use std::fs::File;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use wavry_link::MasterUrl;
use wavry_protocol::api::DeviceKeys;
use wavry_protocol::{DeviceId, NoiseSecret, Secret, SigningKey, Timestamp, UserId};
use wavry_service::files::{self, Stored};

use crate::Error;

/// One installation of a program, known to its peers by its key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Device {
    pub(crate) name: String,
    pub(crate) noise_secret: NoiseSecret,
    pub(crate) signing_key: SigningKey,
}

impl Stored for Device {
    const VERSION: u32 = 1;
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

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedLogin {
    pub(crate) master: MasterUrl,
    pub(crate) email: String,
    pub(crate) user_id: UserId,
    pub(crate) access_token: Secret,
    pub(crate) refresh_token: Secret,
    /// By this machine's wall clock, which runs on while the machine sleeps.
    pub(crate) refresh_at: Timestamp,
}

impl Stored for SavedLogin {
    const VERSION: u32 = 1;
}

/// A device's folder. Several programs may use one at once.
#[derive(Debug, Clone)]
pub struct Home(PathBuf);

impl Home {
    /// The folder named by `WAVRY_HOME`, else `wavry` in the platform's config folder.
    pub fn locate() -> Result<Self, Error> {
        let named =
            std::env::var_os("WAVRY_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
        let path = named.or_else(|| Some(dirs::config_dir()?.join("wavry")));
        path.map(Self)
            .ok_or_else(|| Error::Files("this user has no home folder; set WAVRY_HOME".into()))
    }

    /// A folder of the caller's choice.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The device that lives here. If there is none, makes one called `name`.
    pub fn device(&self, name: &str) -> Result<Device, Error> {
        let _lock = self.lock()?;
        if let Some(device) = self.saved_device()? {
            return Ok(device);
        }
        let device = Device::generate(name);
        device.save(&self.0.join("device.json")).map_err(failed)?;
        Ok(device)
    }

    pub(crate) fn saved_device(&self) -> Result<Option<Device>, Error> {
        Device::load(&self.0.join("device.json")).map_err(failed)
    }

    pub(crate) fn saved_login(&self) -> Result<Option<SavedLogin>, Error> {
        SavedLogin::load(&self.login_path()).map_err(failed)
    }

    pub(crate) fn save_login(&self, login: &SavedLogin) -> Result<(), Error> {
        login.save(&self.login_path()).map_err(failed)
    }

    pub(crate) fn forget_login(&self) -> Result<(), Error> {
        let path = self.login_path();
        std::fs::remove_file(&path)
            .map_err(|error| Error::Files(format!("cannot remove {}: {error}", path.display())))
    }

    /// Keeps other programs from changing the folder until the file is dropped.
    pub(crate) fn lock(&self) -> Result<File, Error> {
        files::create_private_dir(&self.0)
            .and_then(|()| files::lock(&self.0.join("lock")))
            .map_err(failed)
    }

    fn login_path(&self) -> PathBuf {
        self.0.join("login.json")
    }
}

pub(crate) fn failed(error: impl std::fmt::Display) -> Error {
    Error::Files(format!("{error:#}"))
}
