//! Getting the one key that is not in the database, and that encrypts those that are.

use std::fmt;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::AsyncReadExt;
use tokio::process::Command;
use tracing::{info, warn};
use wavry_protocol::Secret;
use wavry_service::{files, secret_path};
use zeroize::Zeroizing;

use super::sealing::SymmetricKey;
use crate::base::settings::Settings;

const PREFIX: &str = "wavry-storage-v1.";
const COMMAND_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_OUTPUT: u64 = 1024;

/// Where the storage key comes from.
pub(crate) enum KeySource {
    File(PathBuf),
    Credential(PathBuf),
    Command(String),
}

impl KeySource {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let keys = &settings.keys;
        Ok(
            match (&keys.storage_key_file, &keys.storage_key_credential, &keys.storage_key_command)
            {
                (None, None, None) => Self::File(settings.folder()?.join("storage.key")),
                (Some(path), None, None) => Self::File(path.clone()),
                (None, Some(name), None) => {
                    let folder = std::env::var_os("CREDENTIALS_DIRECTORY").context(
                        "storage_key_credential is set, but systemd has passed no credentials; \
                     add LoadCredential= to the unit",
                    )?;
                    Self::Credential(Path::new(&folder).join(name))
                }
                // The shell would print it, as a command that it cannot find.
                (None, None, Some(command))
                    if secret_path::is_key_shaped(command.as_ref())
                        && !command.trim().contains(' ')
                        && !Path::new(command).exists() =>
                {
                    bail!(
                        "storage_key_command takes a command, and was given what looks like the \
                         key itself; save the key in a file, and name that in storage_key_file"
                    )
                }
                (None, None, Some(command)) => Self::Command(command.clone()),
                _ => bail!(
                    "give only one of storage_key_file, storage_key_credential and storage_key_command"
                ),
            },
        )
    }

    /// `None` only for a file that does not exist.
    pub(super) async fn read(&self) -> Result<Option<SymmetricKey>> {
        let text = match self {
            // A link whose target is gone is a lost file, not a first start.
            Self::File(path)
                if path.symlink_metadata().is_err_and(|e| e.kind() == ErrorKind::NotFound) =>
            {
                return Ok(None);
            }
            Self::File(path) if secret_path::is_key_shaped(path) => {
                warn!(
                    "the storage key's file is named like a key, but the key is what the file \
                     holds; back that up, and rename the file"
                );
                files::read_secret(path)?
            }
            Self::File(path) | Self::Credential(path) => files::read_secret(path)?,
            Self::Command(command) => tokio::time::timeout(COMMAND_TIMEOUT, output_of(command))
                .await
                .context("storage_key_command did not end within 30 seconds")?
                .context("storage_key_command failed")?,
        };
        let digits = text.expose().strip_prefix(PREFIX).unwrap_or(text.expose());
        SymmetricKey::from_hex(digits).map(Some).with_context(|| {
            format!("{self} gives no storage key: expected `{PREFIX}` and 64 hexadecimal digits")
        })
    }

    /// Reads the key, making its file if there is none.
    pub(crate) async fn read_or_make(&self) -> Result<SymmetricKey> {
        if let Self::File(path) = self
            && self.read().await?.is_none()
        {
            // Before the file exists, which would make any name look like a path.
            let file = secret_path::shown(path);
            let key = SymmetricKey::generate().to_hex();
            let text = Secret::from(format!("{PREFIX}{}\n", key.expose()));
            write_new(path, text.expose().as_bytes())?;
            info!(?file, "made the storage key; back it up, and give it to every replica");
        }
        self.read().await?.with_context(|| format!("{self} is missing"))
    }
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) | Self::Credential(path) => secret_path::shown(path).fmt(f),
            // The command's own text may hold a password.
            Self::Command(_) => f.write_str("storage_key_command"),
        }
    }
}

async fn output_of(command: &str) -> Result<Secret> {
    let mut child = Command::new("/bin/sh")
        .args(["-c", command])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let mut output = Zeroizing::new(Vec::new());
    let pipe = child.stdout.take().context("it has no output")?;
    pipe.take(MAX_OUTPUT).read_to_end(&mut output).await?;
    let status = child.wait().await?;
    ensure!(status.success(), "{status}");
    Ok(String::from_utf8_lossy(&output).trim().into())
}

/// Writes a private file whole, and never over another, which might be a key's only copy.
pub(crate) fn write_new(path: &Path, contents: &[u8]) -> Result<()> {
    secret_path::check("a new key's place", path)?;
    let write = || {
        let folder = std::path::absolute(path)?.with_file_name("");
        // If there is no such folder, the next error would repeat the path.
        folder.metadata()?;
        let mut file = tempfile::NamedTempFile::new_in(&folder)?;
        file.write_all(contents)?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", secret_path::shown(path)))
}
