//! The subcommands that move, use or replace the root key.
//!
//! A token may wait for a touch, so nothing is signed under the database's write lock.

use std::path::Path;

use anyhow::{Context, Result};
use clap::value_parser;
use wavry_protocol::{KeyDocument, SigningKey};
use wavry_service::files::Stored;

use super::{record, refuse_other_file, write_document};
use crate::ops::key_admin::{self, Change, RootPlace};
use crate::platform::core::Core;
use crate::platform::keys::{Draft, Schedule, Signers};

/// How long the master can go on without the root key.
#[derive(Debug, Clone, Copy, clap::Args)]
#[group(skip)]
pub struct Ahead {
    /// How many rotations to sign keys for, besides the standby
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = value_parser!(u8).range(0..=12))]
    rotations: u8,
}

impl Ahead {
    fn standbys(self) -> usize {
        usize::from(self.rotations) + 1
    }
}

pub(super) async fn export(core: &Core, place: &RootPlace, ahead: Ahead) -> Result<()> {
    let root = core.keys.keyring().signers.root.clone().context("the root key is away already")?;
    let store = place.open()?;
    store.store(&root)?;
    // The copy signs before the original is given up, which proves that it works.
    let document = store.sign(draft(core, ahead).await?)?;
    let mut change = Change::begin(core).await?;
    change.keyring.signers.accept(document, change.now)?;
    change.keyring.signers.root = None;
    change.commit(record("root_key_exported")).await?;
    println!(
        "The root key has left the database, but backups, logs and free space on the disk may still
hold it under the storage key. You must now:
  1. Run `wavry-master keys change-storage-key NEW_FILE`, and restart every replica with that key.
  2. Take a new backup, and destroy every copy of the old storage key.\n"
    );
    if !core.db.truncate_wal().await.context("cannot empty SQLite's write-ahead log")? {
        println!("SQLite's write-ahead log is in use, and holds the key until the master stops.\n");
    }
    Ok(())
}

pub(super) async fn import(core: &Core, place: &RootPlace) -> Result<()> {
    let store = place.open()?;
    let mut change = Change::begin(core).await?;
    let signers = &mut change.keyring.signers;
    signers.root = Some(store.extract(&signers.document.root_key)?);
    signers.certify_online(change.schedule, change.now)?;
    Ok(change.commit(record("root_key_imported")).await?)
}

pub(super) async fn certify(core: &Core, place: &RootPlace, ahead: Ahead) -> Result<()> {
    let store = place.open()?;
    install(core, store.sign(draft(core, ahead).await?)?).await
}

pub(super) async fn request(core: &Core, path: &Path, ahead: Ahead) -> Result<()> {
    refuse_other_file(path, Draft::load(path).is_ok())?;
    let draft = draft(core, ahead).await?;
    draft.save(path)?;
    list(&draft);
    println!("Take {} to the root key, and run `wavry-master keys sign` there.", path.display());
    Ok(())
}

pub(super) fn sign(request: &Path, document: &Path, place: &RootPlace) -> Result<()> {
    let draft = Draft::load(request)?;
    let draft = draft.with_context(|| format!("{} does not exist", request.display()))?;
    list(&draft);
    write_document(document, &place.open()?.sign(draft)?)?;
    println!("Take {} back, and run `wavry-master keys accept` there.", document.display());
    Ok(())
}

pub(super) async fn accept(core: &Core, path: &Path) -> Result<()> {
    install(core, key_admin::read_document(path)?).await
}

pub(super) async fn replace(core: &Core, place: &RootPlace, ahead: Ahead) -> Result<()> {
    let (schedule, now) = (Schedule::new(&core.policy().settings), core.clock.now());
    let signers = if place.is_given() {
        let store = place.open()?;
        let mut signers = Signers::under(store.generate()?);
        let document = store.sign(signers.draft(ahead.standbys(), schedule, now))?;
        signers.accept(document, now).map(|()| signers)?
    } else {
        Signers::online(SigningKey::generate(), schedule, now)?
    };
    let root_key = signers.document.root_key;
    let mut change = Change::begin(core).await?;
    change.keyring.replace_all(signers, now)?;
    change.reset_encryption().await?;
    change.commit(record("root_key_replaced").about(root_key)).await?;
    println!(
        "The keys are new, and every login has ended. What is left to do:
  1. Restart each relay with `--root-key {root_key}`, and without its old enrolment token.
     Until then it trusts whoever holds the old root key.
  2. Restart each master. If it serves its own certificate, give users and relays the new URL.
  3. Publish the new key: `wavry-master keys publish`.
  4. If this machine was broken into: `wavry-master keys change-storage-key`, replace the admins'
     tokens, have second factors set up again, and read the audit trail.\n"
    );
    Ok(())
}

/// The new keys are kept, and unused, until a document lists them.
async fn draft(core: &Core, ahead: Ahead) -> Result<Draft> {
    let mut change = Change::begin(core).await?;
    let draft = change.keyring.signers.draft(ahead.standbys(), change.schedule, change.now);
    change.commit(record("keys_drafted").detail(format!("serial={}", draft.serial))).await?;
    Ok(draft)
}

async fn install(core: &Core, document: KeyDocument) -> Result<()> {
    let record = record("keys_certified").detail(format!("serial={}", document.serial));
    let mut change = Change::begin(core).await?;
    change.keyring.signers.accept(document, change.now)?;
    Ok(change.commit(record).await?)
}

/// Both machines print this, so that a request changed on the way shows.
fn list(draft: &Draft) {
    println!("Serial {} under the root key {}:", draft.serial, draft.root_key);
    for key in &draft.signing_keys {
        println!("  {}  until {}", key.public_key.kid(), key.valid_until);
    }
}
