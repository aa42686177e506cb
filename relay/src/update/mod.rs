//! Signed updates. A release is fetched, checked and run beside the binary in service, and takes
//! its place only once it has been ready on the real settings.

mod child;
mod staged;
mod trial;

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};
use wavry_link::Downloader;
use wavry_protocol::release::{MAX_MANIFEST, Release, SignedRelease, Version};
use wavry_protocol::{PublicKey, printable};
use wavry_relay::status::UpdateStatus;
use wavry_relay::{Relay, Settings};
use wavry_service::files::Stored;
use wavry_service::{logging, wall_clock};

pub(crate) use self::staged::Staged;
pub(crate) use self::trial::Readiness;

const FIRST_CHECK_WITHIN: Duration = Duration::from_secs(60);
const MANIFEST_TIMEOUT: Duration = Duration::from_secs(30);

/// The newest release that the relay has stopped for. It stops for none up to that one again, so
/// neither a bad release nor a server that alternates between two can keep it restarting.
#[derive(Default, Serialize, Deserialize)]
struct History {
    tried: Option<Trial>,
}

#[derive(Serialize, Deserialize)]
struct Trial {
    release: Version,
    outcome: String,
}

impl Stored for History {
    const VERSION: u32 = 1;
}

pub(crate) struct Updater {
    downloader: Downloader,
    keys: Vec<PublicKey>,
    running: Version,
    /// Read at the start, since the system's answer changes once the file is replaced.
    binary: PathBuf,
    history: History,
    history_path: PathBuf,
    interval: Duration,
    time_limit: Duration,
    due: Instant,
    status: UpdateStatus,
}

/// This machine, as a manifest names it.
pub(crate) fn target() -> String {
    format!("{}-{}", std::env::consts::ARCH, std::env::consts::OS)
}

impl Updater {
    /// None if updates are off.
    pub(crate) fn new(settings: &Settings) -> Result<Option<Self>> {
        let Some(url) = &settings.update_url else { return Ok(None) };
        let history_path = settings.data_dir()?.join("update.json");
        let interval = Duration::from_secs(settings.update_interval_secs);
        Ok(Some(Self {
            downloader: Downloader::new(url)?,
            keys: settings.release_keys.clone(),
            running: env!("CARGO_PKG_VERSION").parse()?,
            binary: std::env::current_exe().context("cannot find the relay's own binary")?,
            history: History::load(&history_path)?.unwrap_or_default(),
            history_path,
            interval,
            time_limit: Duration::from_secs(settings.update_ready_secs),
            due: Instant::now() + interval.min(FIRST_CHECK_WITHIN).mul_f64(fastrand::f64()),
            status: UpdateStatus::default(),
        }))
    }

    /// Waits for a release that is worth stopping for. If it is cancelled, it resumes its schedule.
    pub(crate) async fn next(&mut self, relay: &Relay) -> Staged {
        loop {
            relay.show_updates(self.status.clone());
            sleep_until(self.due).await;
            let outcome = self.check().await;
            // The jitter keeps a fleet from draining all at once.
            self.due = Instant::now() + self.interval.mul_f64(0.5 + fastrand::f64());
            self.status.checked_at = Some(wall_clock());
            match outcome {
                Ok(Some(staged)) => return staged,
                Ok(None) => self.status.error = None,
                Err(error) => self.report(&error),
            }
        }
    }

    /// Has the release prove itself, then puts it in place. The relay must have stopped.
    pub(crate) async fn install(&mut self, staged: &Staged, readiness: Readiness) -> Result<()> {
        let outcome = async {
            // Written first, in case the trial takes this process down with it.
            self.record(staged, "its trial did not finish".into())?;
            readiness
                .run_trial(staged.path(), self.time_limit)
                .await
                .context("it did not become ready")?;
            self.record(staged, "it was installed, and this binary was put back".into())?;
            staged.install()
        }
        .await;
        match &outcome {
            Ok(()) => info!(version = %staged.version, "update installed"),
            Err(error) => {
                let _ = self.record(staged, format!("{error:#}"));
                self.report(&anyhow!("release {}: {error:#}", staged.version));
            }
        }
        outcome
    }

    /// Lets a trial that the operator broke off be made again.
    pub(crate) fn forget_trial(&mut self) -> Result<()> {
        History::default().save(&self.history_path)
    }

    /// Runs the installed binary as this process, or failing that the one that it replaced.
    pub(crate) fn exec(&self, staged: Staged) -> anyhow::Error {
        let exec = || Command::new(&self.binary).args(std::env::args_os().skip(1)).exec();
        logging::finish();
        eprintln!("error: cannot run the new binary, so the old one goes back: {}", exec());
        match staged.uninstall() {
            Ok(()) => anyhow!(exec()).context("cannot run the old binary either"),
            Err(error) => error,
        }
    }

    async fn check(&mut self) -> Result<Option<Staged>> {
        let release = self.manifest().await?;
        let unsupported = !release.supports(&self.running);
        if unsupported && !self.status.unsupported {
            warn!(min_supported = %release.min_supported, "this release is no longer supported");
        }
        self.status.unsupported = unsupported;
        self.status.offered = Some(release.version.to_string());
        if !release.replaces(&self.running, &target())? {
            return Ok(None);
        }
        if let Some(Trial { release: tried, outcome }) = &self.history.tried
            && release.version.cmp_precedence(tried).is_le()
        {
            bail!(
                "waiting for a release after {tried}, since {outcome}; to try again, delete {} \
                 and restart",
                self.history_path.display()
            );
        }
        let staged = Staged::fetch(&self.downloader, &release, &self.binary)
            .await
            .with_context(|| format!("release {}", release.version))?;
        let notes: String = release.release_notes.chars().take(1000).collect();
        info!(version = %release.version, ?notes, "updating");
        Ok(Some(staged))
    }

    async fn manifest(&self) -> Result<Release> {
        let mut json = Vec::new();
        let fetch = self.downloader.fetch("", MAX_MANIFEST, MANIFEST_TIMEOUT, &mut json);
        fetch.await.context("cannot fetch the manifest")?;
        let manifest: SignedRelease =
            serde_json::from_slice(&json).context("the manifest cannot be read")?;
        Ok(manifest.verify(&self.keys)?)
    }

    fn record(&mut self, staged: &Staged, outcome: String) -> Result<()> {
        self.history.tried = Some(Trial { release: staged.version.clone(), outcome });
        self.history.save(&self.history_path)
    }

    fn report(&mut self, error: &anyhow::Error) {
        let cause: String = printable(&format!("{error:#}")).chars().take(1000).collect();
        if self.status.error.as_ref() != Some(&cause) {
            warn!("no update, and the running binary stays: {cause}");
        }
        self.status.error = Some(cause);
    }
}
