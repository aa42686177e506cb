//! `wavry-relay release`: the publisher's side of updates.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};
use wavry_protocol::SigningKey;
use wavry_protocol::release::{MAX_MANIFEST, Release, Version};
use wavry_service::files::Stored;

use crate::update::{self, Staged};

#[derive(Subcommand)]
pub(crate) enum Task {
    /// Make a release key, and print the public half for --release-key
    Keygen {
        /// Where to save the private half
        #[arg(value_name = "FILE")]
        key: PathBuf,
    },
    /// Print the signed manifest of a binary
    Sign(Box<Signing>),
}

#[derive(Args)]
pub(crate) struct Signing {
    /// The binary
    binary: PathBuf,
    /// The file that `release keygen` made
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// What the binary gives as its version
    #[arg(long = "version", value_name = "VERSION")]
    release: Version,
    /// Where relays will find it, which may be relative to the manifest [default: its file name]
    #[arg(long)]
    url: Option<String>,
    /// The machines that it runs on
    #[arg(long, value_name = "ARCH-OS", default_value_t = update::target())]
    target: String,
    /// The oldest release that is still supported
    #[arg(long, value_name = "VERSION", default_value = "0.0.0")]
    min_supported: Version,
    /// The oldest release that may install this one by itself [default: --min-supported]
    #[arg(long, value_name = "VERSION")]
    upgrades_from: Option<Version>,
    /// What has changed
    #[arg(long, value_name = "TEXT", default_value = "")]
    notes: String,
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    release_key: SigningKey,
}

impl Stored for KeyFile {
    const VERSION: u32 = 1;
}

impl Task {
    pub(super) fn run(self) -> Result<String> {
        match self {
            Self::Keygen { key } => keygen(&key),
            Self::Sign(signing) => sign(*signing),
        }
    }
}

fn keygen(path: &Path) -> Result<String> {
    // Claiming the name first means that a key which relays trust is never overwritten.
    File::create_new(path).with_context(|| format!("cannot make {}", path.display()))?;
    let file = KeyFile { release_key: SigningKey::generate() };
    file.save(path)?;
    Ok(file.release_key.public_key().to_string())
}

fn sign(signing: Signing) -> Result<String> {
    let Signing { binary, key, release, url, target, min_supported, upgrades_from, notes } =
        signing;
    let KeyFile { release_key } = KeyFile::load(&key)?.with_context(|| {
        format!("there is no {}; make one with `wavry-relay release keygen`", key.display())
    })?;
    let unreadable = || format!("cannot read {}", binary.display());
    let name = binary.file_name().unwrap_or_default().to_string_lossy();
    let release = Release {
        version: release,
        target,
        url: url.unwrap_or_else(|| name.into_owned()),
        size: binary.metadata().with_context(unreadable)?.len(),
        sha256: Staged::sha256(&binary).with_context(unreadable)?,
        upgrades_from: upgrades_from.unwrap_or_else(|| min_supported.clone()),
        min_supported,
        release_notes: notes,
    };
    let manifest = serde_json::to_string_pretty(&release.sign(&release_key)?)?;
    ensure!(
        (manifest.len() as u64) < MAX_MANIFEST,
        "relays read at most {} KiB of manifest; shorten the notes",
        MAX_MANIFEST >> 10
    );
    Ok(manifest)
}
