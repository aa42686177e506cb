//! A release on disk beside the binary in service.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use wavry_link::Downloader;
use wavry_protocol::release::{Release, Version};

use super::child;

const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(30);

/// A binary that matches its manifest, runs, and takes the settings. Dropping it deletes it.
pub(crate) struct Staged {
    pub(crate) version: Version,
    binary: PathBuf,
    path: PathBuf,
    /// Several relays may share one binary, and so the names beside it.
    _lock: File,
}

impl Staged {
    pub(super) async fn fetch(from: &Downloader, release: &Release, binary: &Path) -> Result<Self> {
        let path = binary.with_added_extension("new");
        let unwritable = || {
            format!(
                "cannot write in the folder of {}; if a package or an image owns it, update that and unset update_url",
                binary.display()
            )
        };
        let mut private = File::options();
        private.write(true).mode(0o600);
        let lock = private.clone().create(true).open(binary.with_added_extension("lock"));
        let lock = lock.with_context(unwritable)?;
        lock.try_lock().context("another relay is updating this binary")?;
        let version = release.version.clone();
        let staged = Self { version, binary: binary.to_owned(), path, _lock: lock };

        staged.check_no_downgrade().await?;
        let _ = fs::remove_file(&staged.path);
        let mut file = private.create_new(true).open(&staged.path).with_context(unwritable)?;
        let fetch = from.fetch(&release.url, release.size, DOWNLOAD_TIMEOUT, &mut file);
        let size = fetch.await.context("cannot download the binary")?;
        ensure!(size == release.size, "the download was cut short at {size} of {}", release.size);
        let path = staged.path.clone();
        let digest = tokio::task::spawn_blocking(move || {
            file.sync_all()?;
            Self::sha256(&path)
        });
        ensure!(digest.await?? == release.sha256, "the binary's SHA-256 is not the manifest's");
        // Only now may it be run.
        fs::set_permissions(&staged.path, fs::metadata(binary)?.permissions())?;
        staged.dry_run().await?;
        Ok(staged)
    }

    /// A file's SHA-256, as a manifest gives it.
    pub(crate) fn sha256(path: &Path) -> io::Result<String> {
        let (mut file, mut hash, mut buffer) = (File::open(path)?, Sha256::new(), vec![0; 1 << 16]);
        loop {
            match file.read(&mut buffer)? {
                0 => return Ok(hex::encode(hash.finalize())),
                length => hash.update(&buffer[..length]),
            }
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// One rename, so that a crash leaves a whole binary under the name, either old or new.
    pub(super) fn install(&self) -> Result<()> {
        let previous = self.previous();
        let _ = fs::remove_file(&previous);
        // The kernel may forbid a link to another user's file, and some file systems have none.
        fs::hard_link(&self.binary, &previous)
            .or_else(|_| fs::copy(&self.binary, &previous).map(drop))
            .with_context(|| format!("cannot keep the old binary as {}", previous.display()))?;
        self.replace_with(&self.path)
    }

    pub(super) fn uninstall(self) -> Result<()> {
        self.replace_with(&self.previous())
    }

    fn previous(&self) -> PathBuf {
        self.binary.with_added_extension("previous")
    }

    fn replace_with(&self, source: &Path) -> Result<()> {
        fs::rename(source, &self.binary)
            .with_context(|| format!("cannot replace {}", self.binary.display()))?;
        // Should this fail, a power cut can only bring back the other whole binary.
        let _ = self.binary.parent().map(|folder| File::open(folder)?.sync_all());
        Ok(())
    }

    /// The file may have been replaced since this process started from it.
    async fn check_no_downgrade(&self) -> Result<()> {
        let mut version = Command::new(&self.binary);
        version.arg("--version").stderr(Stdio::piped());
        let said = child::output(&mut version, COMMAND_TIMEOUT)
            .await
            .context("the installed binary's `--version`")?;
        let installed: Version = said
            .trim_start_matches("wavry-relay ")
            .parse()
            .context("the installed binary gives no version")?;
        ensure!(
            installed.cmp_precedence(&self.version).is_le(),
            "{installed} is installed already; restart the relay to run it"
        );
        Ok(())
    }

    /// Finds what can be found with no session disturbed.
    async fn dry_run(&self) -> Result<()> {
        let [mut version, mut check] = [(); 2].map(|()| Command::new(&self.path));
        version.arg("--version").stderr(Stdio::piped());
        let said = child::output(&mut version, COMMAND_TIMEOUT).await.context("`--version`")?;
        ensure!(
            said == format!("wavry-relay {}", self.version),
            "the binary calls itself {said:?}, which is not the manifest's version"
        );
        check.args(std::env::args_os().skip(1)).arg("check").stderr(Stdio::piped());
        child::output(&mut check, COMMAND_TIMEOUT).await.context("it refuses the settings")?;
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
