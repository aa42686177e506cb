//! What a device has verified, and its keeping in `trust.json`.

use std::collections::BTreeMap;
use std::fs::File;

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard};
use wavry_protocol::api::RingMark;
use wavry_protocol::ring::Ring;
use wavry_protocol::{DeviceId, UserId};
use wavry_service::files::{self, Stored};

use super::vault::Vault;
use crate::home::failed;
use crate::{Error, Home};

/// How many accounts' rings one folder remembers. The least recently changed makes way.
const MAX_ACCOUNTS: usize = 32;

/// What is known of one account.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Known {
    pub(super) ring: Option<Ring>,
    /// The device that last verified it. The folder may have been given a new one since.
    pub(super) device: Option<DeviceId>,
    /// The vault that `ring` names; empty unless this device is a member.
    pub(super) vault: Vault,
    /// Other users' rings as last seen, by username in lower case. The vault's pins bound them.
    pub(super) others: BTreeMap<String, Seen>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Seen {
    /// The pin that it was checked against. Under another pin it counts for nothing.
    pub(super) pin: RingMark,
    pub(super) ring: Ring,
}

/// An account as its user named it. The master chooses the user id, so a record that was found by
/// that alone could be shed by a master that gave another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Label {
    master: String,
    email: String,
}

#[derive(Serialize, Deserialize)]
struct Record {
    #[serde(flatten)]
    label: Label,
    #[serde(flatten)]
    known: Known,
}

#[derive(Default, Serialize, Deserialize)]
struct TrustFile {
    accounts: Vec<Record>,
}

impl Stored for TrustFile {
    const VERSION: u32 = 1;
}

pub(crate) struct Trust {
    home: Option<Home>,
    label: Label,
    pub(super) user_id: UserId,
    known: Mutex<Known>,
}

/// The sole right to change what is known, among this program's tasks and other programs.
pub(super) struct Held<'a> {
    trust: &'a Trust,
    pub(super) known: MutexGuard<'a, Known>,
    file: TrustFile,
    _lock: Option<File>,
}

impl Trust {
    pub(crate) fn new(home: Option<Home>, master: String, email: &str, user_id: UserId) -> Self {
        let label = Label { master, email: email.trim().to_lowercase() };
        Self { home, label, user_id, known: Mutex::default() }
    }

    /// It is never held across a request, so that no program waits on another's network.
    pub(super) async fn hold(&self) -> Result<Held<'_>, Error> {
        let mut known = self.known.lock().await;
        let Some(home) = self.home.clone() else {
            return Ok(Held { trust: self, known, file: TrustFile::default(), _lock: None });
        };
        let read = move || {
            let lock = files::lock(&home.path().join("trust.lock"))?;
            TrustFile::load(&home.path().join("trust.json")).map(|file| (lock, file))
        };
        let (lock, file) =
            tokio::task::spawn_blocking(read).await.map_err(failed)?.map_err(failed)?;
        let mut file = file.unwrap_or_default();
        let is_same_user = |it: &&Record| {
            it.known.ring.as_ref().is_some_and(|ring| ring.user_id() == self.user_id)
        };
        match file.accounts.iter().position(|record| record.label == self.label) {
            Some(place) => *known = file.accounts.remove(place).known,
            // The master may have moved. The old record stays, in case it is only pretending.
            None => file
                .accounts
                .iter()
                .filter(is_same_user)
                .take(1)
                .for_each(|it| *known = it.known.clone()),
        }
        Ok(Held { trust: self, known, file, _lock: Some(lock) })
    }

    pub(super) async fn known(&self) -> Result<Known, Error> {
        Ok(self.hold().await?.known.clone())
    }

    /// For an account that no longer exists.
    pub(super) async fn forget(&self) -> Result<(), Error> {
        let mut held = self.hold().await?;
        *held.known = Known::default();
        held.save()
    }
}

impl Held<'_> {
    pub(super) fn save(mut self) -> Result<(), Error> {
        let Some(home) = &self.trust.home else {
            return Ok(());
        };
        let Known { vault, others, .. } = &mut *self.known;
        others.retain(|username, _| vault.pins.contains_key(username));
        let record = Record { label: self.trust.label.clone(), known: self.known.clone() };
        self.file.accounts.insert(0, record);
        self.file.accounts.truncate(MAX_ACCOUNTS);
        self.file.save(&home.path().join("trust.json")).map_err(failed)
    }
}
