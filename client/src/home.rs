//! The folder in which a device keeps its key and its login.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use wavry_link::MasterUrl;
use wavry_protocol::{DeploymentId, DeviceId, LoginId, Secret, Timestamp, UserId};
use wavry_service::files::{self, Stored};

use crate::key_file::{Fault, KeyFile};
use crate::{Device, Error};

/// Where the device last gave the password. It holds no secret, and outlasts the login.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedAccount {
    pub(crate) master: MasterUrl,
    pub(crate) deployment_id: DeploymentId,
    pub(crate) email: String,
    pub(crate) user_id: UserId,
    pub(crate) device_id: DeviceId,
    pub(crate) logged_out: bool,
}

impl Stored for SavedAccount {
    const VERSION: u32 = 1;
}

impl SavedAccount {
    /// Whether a program that began with `earlier` may go on.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        let who = |it: &Self| (it.deployment_id, it.user_id, it.device_id);
        !self.logged_out && who(self) == who(earlier)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SavedLogin {
    pub(crate) master: MasterUrl,
    pub(crate) user_id: UserId,
    pub(crate) login_id: LoginId,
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
pub struct Home {
    path: PathBuf,
    passphrase: Option<Secret>,
}

impl Home {
    /// The folder named by `WAVRY_HOME`, else `wavry` in the platform's config folder.
    pub fn locate() -> Result<Self, Error> {
        let named =
            std::env::var_os("WAVRY_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
        let path = named.or_else(|| Some(dirs::config_dir()?.join("wavry")));
        path.map(Self::at)
            .ok_or_else(|| Error::Files("this user has no home folder; set WAVRY_HOME".into()))
    }

    /// A folder of the caller's choice.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), passphrase: None }
    }

    /// The same folder, with the passphrase that opens its device's key, or encrypts a new one's.
    pub fn with_passphrase(self, passphrase: impl Into<Secret>) -> Self {
        Self { passphrase: Some(passphrase.into()), ..self }
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The device that lives here. If there is none, makes one called `name`.
    pub fn device(&self, name: &str) -> Result<Device, Error> {
        let _lock = self.lock()?;
        if let Some(device) = self.saved_device()? {
            return Ok(device);
        }
        let device = Device::generate(name);
        self.save_device(&device)?;
        Ok(device)
    }

    /// The device that lives here, if one does.
    pub fn saved_device(&self) -> Result<Option<Device>, Error> {
        let device = self.key_file()?.map(|file| file.open(self.passphrase.as_ref()));
        device.transpose().map_err(|fault| self.explain(fault))
    }

    /// Whether there is a device whose key needs a passphrase.
    pub fn is_encrypted(&self) -> Result<bool, Error> {
        Ok(self.key_file()?.is_some_and(|file| file.is_encrypted()))
    }

    /// Encrypts the device's key under `passphrase`, or under none. Use the folder that it returns.
    pub fn change_passphrase(&self, passphrase: Option<Secret>) -> Result<Self, Error> {
        let (_lock, changed) = (self.lock()?, Self { passphrase, ..self.clone() });
        if let Some(device) = self.saved_device()? {
            changed.save_device(&device)?;
        }
        Ok(changed)
    }

    /// Sets aside the key of the device `id`, which the master answers with `device_revoked` or
    /// `device_copied`, and says where it is now.
    ///
    /// The next login makes a new device, unless another program already has.
    pub fn retire_device(&self, id: DeviceId) -> Result<PathBuf, Error> {
        let _lock = self.lock()?;

        let (old, new) = (self.key_path(), self.path.join(format!("device.revoked-{id}.json")));
        if self.saved_device()?.is_none_or(|device| device.id() != id) {
            return Ok(new);
        }
        std::fs::rename(&old, &new)
            .map_err(|error| failed(format!("cannot rename {}: {error}", old.display())))?;
        Ok(new)
    }

    /// The master and the email address of the last login, even if that has ended.
    pub fn last_account(&self) -> Result<Option<(MasterUrl, String)>, Error> {
        Ok(self.saved_account()?.map(|account| (account.master, account.email)))
    }

    /// The device that made the last login, even if its key has since been set aside.
    pub fn last_device(&self) -> Result<Option<DeviceId>, Error> {
        Ok(self.saved_account()?.map(|account| account.device_id))
    }

    /// The device and its account, unless it has logged out or never in.
    pub(crate) fn identity(&self) -> Result<(Device, SavedAccount), Error> {
        (self.saved_device()?.zip(self.saved_account()?))
            .filter(|(device, account)| !account.logged_out && account.device_id == device.id())
            .ok_or(Error::NotLoggedIn)
    }

    pub(crate) fn saved_account(&self) -> Result<Option<SavedAccount>, Error> {
        SavedAccount::load(&self.account_path()).map_err(failed)
    }

    pub(crate) fn save_account(&self, account: &SavedAccount) -> Result<(), Error> {
        // First, so that a crash leaves no device or master with another's tokens.
        let path = self.login_path();
        match std::fs::remove_file(&path) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(failed(format!("cannot remove {}: {error}", path.display())))
            }
            _ => account.save(&self.account_path()).map_err(failed),
        }
    }

    pub(crate) fn saved_login(&self) -> Result<Option<SavedLogin>, Error> {
        SavedLogin::load(&self.login_path()).map_err(failed)
    }

    pub(crate) fn save_login(&self, login: &SavedLogin) -> Result<(), Error> {
        login.save(&self.login_path()).map_err(failed)
    }

    /// As [`Home::lock`], without holding up the runtime.
    pub(crate) async fn lock_login(&self) -> Result<File, Error> {
        let home = self.clone();
        tokio::task::spawn_blocking(move || home.lock()).await.map_err(std::io::Error::from)?
    }

    /// Keeps other programs from changing the folder until the file is dropped.
    pub(crate) fn lock(&self) -> Result<File, Error> {
        files::create_private_dir(&self.path)
            .and_then(|()| files::lock(&self.path.join("lock")))
            .map_err(failed)
    }

    fn key_file(&self) -> Result<Option<KeyFile>, Error> {
        let path = self.key_path();
        let mode = path.metadata().map_or(0, |file| file.permissions().mode() & 0o777);
        if mode & 0o077 != 0 {
            return Err(failed(format!(
                "other users can get at {} (mode {mode:04o}); run `chmod 600` on it, and if one \
                 may have read it, remove this device from the account",
                path.display()
            )));
        }
        KeyFile::load(&path).map_err(failed)
    }

    fn save_device(&self, device: &Device) -> Result<(), Error> {
        let file = KeyFile::new(device, self.passphrase.as_ref());
        file.map_err(|fault| self.explain(fault))?.save(&self.key_path()).map_err(failed)
    }

    fn explain(&self, fault: Fault) -> Error {
        match fault {
            Fault::PassphraseNeeded => Error::PassphraseNeeded,
            Fault::WrongPassphrase => Error::WrongPassphrase,
            Fault::Unusable(why) => {
                failed(format!("cannot use {}: {why}", self.key_path().display()))
            }
        }
    }

    fn key_path(&self) -> PathBuf {
        self.path.join("device.json")
    }

    fn account_path(&self) -> PathBuf {
        self.path.join("account.json")
    }

    fn login_path(&self) -> PathBuf {
        self.path.join("login.json")
    }
}

pub(crate) fn failed(error: impl std::fmt::Display) -> Error {
    Error::Files(format!("{error:#}"))
}
