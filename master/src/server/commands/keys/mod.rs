//! `wavry-master keys`.

mod root;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use wavry_link::MasterUrl;
use wavry_protocol::{KeyDocument, Kid};

use self::root::Ahead;
use super::open_master;
use crate::base::settings::Settings;
use crate::ops::key_admin::{self, Change, RootPlace, Rotated, Status};
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::keys::KeySource;

/// A subcommand of `wavry-master keys`.
#[derive(Debug, clap::Subcommand)]
#[non_exhaustive]
pub enum KeysCommand {
    /// Show how the keys stand
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Rotate keys now, with their overlaps
    Rotate {
        /// Only this one
        key: Option<Rotated>,
    },
    /// A signing key has leaked: have relays refuse it, and the standby take over
    Revoke {
        /// The key, as `keys status` names it
        kid: Kid,
    },
    /// The encryption key has leaked: replace it and end every login
    ResetEncryption,
    /// The root key has leaked: replace it and every other key. It stays online unless given a place
    NewRoot {
        #[command(flatten)]
        place: RootPlace,
        #[command(flatten)]
        ahead: Ahead,
        /// Confirm that every login ends, and that every relay must be given the new key
        #[arg(long, required = true)]
        yes: bool,
    },
    /// Move the root key out of the database, to a new file or a token
    ExportRoot {
        #[command(flatten)]
        place: RootPlace,
        #[command(flatten)]
        ahead: Ahead,
    },
    /// Bring the root key back online from its file
    ImportRoot {
        #[command(flatten)]
        place: RootPlace,
    },
    /// Sign more keys in advance, with the root key on this machine
    Certify {
        #[command(flatten)]
        place: RootPlace,
        #[command(flatten)]
        ahead: Ahead,
    },
    /// Make more keys, and a request to carry to the root key's machine
    Request {
        /// Where to write the request
        request: PathBuf,
        #[command(flatten)]
        ahead: Ahead,
    },
    /// Sign a request. It needs the root key, and none of the master's files
    Sign {
        /// The request
        request: PathBuf,
        /// Where to write the key document
        document: PathBuf,
        #[command(flatten)]
        place: RootPlace,
    },
    /// Put a signed request into force
    Accept {
        /// The key document
        document: PathBuf,
    },
    /// Encrypt the keys under another storage key; every replica must then restart with it
    ChangeStorageKey {
        /// The new key's file, which is made if there is none
        file: PathBuf,
    },
    /// Write the key document to a file, and print the DNS record to publish
    Publish {
        /// Where to write it
        file: PathBuf,
        /// The domain that will carry the record
        #[arg(long)]
        domain: String,
    },
    /// Check that the master, DNS and a published file agree. It needs none of the master's files
    Check {
        /// The published key document
        file: PathBuf,
        /// The master's URL
        #[arg(long, value_name = "URL")]
        master: MasterUrl,
        /// The domain that carries the record [default: the master's]
        #[arg(long)]
        domain: Option<String>,
        /// The DNS server to ask, with its port [default: the system's]
        #[arg(long, value_name = "ADDR")]
        dns_server: Option<SocketAddr>,
    },
}

impl KeysCommand {
    pub(super) async fn run(self, settings: Settings) -> Result<()> {
        match self {
            Self::Sign { request, document, place } => root::sign(&request, &document, &place),
            Self::Check { file, master, domain, dns_server } => {
                let domain = domain.unwrap_or_else(|| master.host().to_owned());
                let KeyDocument { root_key, serial, .. } =
                    key_admin::check_publication(master, &domain, dns_server, &file).await?;
                println!(
                    "The master, DNS and the file agree: root key {root_key}, serial {serial}."
                );
                Ok(())
            }
            command => {
                let core = open_master(settings).await?;
                let result = command.run_on(&core).await;
                core.db.close().await;
                result
            }
        }
    }

    async fn run_on(self, core: &Core) -> Result<()> {
        match self {
            Self::Status { json: true } => {
                println!("{}", serde_json::to_string_pretty(&Status::read(core).await?)?);
                return Ok(());
            }
            Self::Status { .. } | Self::Sign { .. } | Self::Check { .. } => {}
            Self::Rotate { key } => {
                let mut change = Change::begin(core).await?;
                let rotated = change.rotate(key)?;
                change.commit(record("keys_rotated").detail(rotated)).await?;
            }
            Self::Revoke { kid } => {
                let mut change = Change::begin(core).await?;
                change.revoke(&kid)?;
                change.commit(record("signing_key_revoked").about(kid)).await?;
            }
            Self::ResetEncryption => {
                let mut change = Change::begin(core).await?;
                change.reset_encryption().await?;
                change.commit(record("encryption_key_reset")).await?;
            }
            Self::NewRoot { place, ahead, .. } => root::replace(core, &place, ahead).await?,
            Self::ExportRoot { place, ahead } => root::export(core, &place, ahead).await?,
            Self::ImportRoot { place } => root::import(core, &place).await?,
            Self::Certify { place, ahead } => root::certify(core, &place, ahead).await?,
            Self::Request { request, ahead } => return root::request(core, &request, ahead).await,
            Self::Accept { document } => root::accept(core, &document).await?,
            Self::ChangeStorageKey { file } => return change_storage_key(core, file).await,
            Self::Publish { file, domain } => {
                let document = &core.keys.keyring().signers.document;
                write_document(&file, document)?;
                let text = key_admin::dns_record(&document.root_key);
                println!("{} 3600 IN TXT \"{text}\"", key_admin::dns_name(&domain));
                return Ok(());
            }
        }
        println!("{}", Status::read(core).await?);
        Ok(())
    }
}

async fn change_storage_key(core: &Core, file: PathBuf) -> Result<()> {
    let source = KeySource::File(file);
    let storage_key = source.read_or_make().await?;
    let mut change = Change::begin(core).await?;
    change.storage_key = storage_key;
    change.commit(record("storage_key_changed")).await?;
    println!("The keys are now under {source}. Restart every replica with that storage key.");
    Ok(())
}

fn write_document(path: &Path, document: &KeyDocument) -> Result<()> {
    refuse_other_file(path, key_admin::read_document(path).is_ok())?;
    std::fs::write(path, serde_json::to_string_pretty(document)? + "\n")
        .map_err(|error| anyhow::anyhow!("cannot write {}: {error}", path.display()))
}

/// Two arguments in the wrong order must not cost the only copy of a key.
fn refuse_other_file(path: &Path, same_kind: bool) -> Result<()> {
    ensure!(same_kind || !path.exists(), "{} exists, and holds something else", path.display());
    Ok(())
}

fn record(event: &'static str) -> Record {
    Record::new(Class::Admin, event).by("local")
}
