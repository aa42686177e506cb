//! Taking turns at what a device has verified.

use std::fs::File;

use tokio::sync::{Mutex, MutexGuard};
use wavry_protocol::UserId;
use wavry_service::files;

use super::known::{Known, TrustFile};
use crate::home::failed;
use crate::{Error, Home};

pub(crate) struct Trust {
    home: Option<Home>,
    master: String,
    email: String,
    pub(crate) user_id: UserId,
    known: Mutex<Known>,
}

/// The sole right to change what is known, among this program's tasks and other programs.
pub(crate) struct TrustGuard<'a> {
    trust: &'a Trust,
    pub(crate) known: MutexGuard<'a, Known>,
    file: TrustFile,
    _lock: Option<File>,
}

impl Trust {
    pub(crate) fn new(home: Option<Home>, master: String, email: &str, user_id: UserId) -> Self {
        Self { home, master, email: email.trim().to_lowercase(), user_id, known: Mutex::default() }
    }

    /// It is never held across a request, so that no program waits on another's network.
    pub(crate) async fn hold(&self) -> Result<TrustGuard<'_>, Error> {
        let mut known = self.known.lock().await;
        let Some(home) = self.home.clone() else {
            return Ok(TrustGuard { trust: self, known, file: TrustFile::default(), _lock: None });
        };
        let read = move || {
            let lock = files::lock(&home.path().join("trust.lock")).map_err(failed)?;
            TrustFile::read(&home.path().join("trust.json")).map(|file| (lock, file))
        };
        let (lock, mut file) = tokio::task::spawn_blocking(read).await.map_err(failed)??;
        let place =
            file.accounts.iter().position(|it| it.master == self.master && it.email == self.email);
        // The master may have moved, or moved back, so a later record of the same account counts if
        // its ring has come further. It stays as well, in case this master is only pretending.
        let pinned = place.map(|place| file.accounts[place].ring.as_ref());
        let is_further = |it: &&Known| {
            it.ring.as_ref().is_some_and(|ring| match pinned {
                Some(own) => {
                    own.is_some_and(|own| own.id() == ring.id() && own.length() < ring.length())
                }
                None => ring.user_id() == self.user_id,
            })
        };
        let later =
            file.accounts.iter().take(place.unwrap_or(usize::MAX)).find(is_further).cloned();
        if let Some(record) = later.or(place.map(|place| file.accounts.remove(place))) {
            *known = record;
        }
        Ok(TrustGuard { trust: self, known, file, _lock: Some(lock) })
    }

    pub(crate) async fn known(&self) -> Result<Known, Error> {
        Ok(self.hold().await?.known.clone())
    }

    /// For an account that no longer exists.
    pub(crate) async fn forget(&self) -> Result<(), Error> {
        let mut held = self.hold().await?;
        *held.known = Known::default();
        held.save()
    }
}

impl TrustGuard<'_> {
    pub(crate) fn save(mut self) -> Result<(), Error> {
        let Trust { home: Some(home), master, email, .. } = self.trust else {
            return Ok(());
        };
        let Known { vault, others, .. } = &mut *self.known;
        others.retain(|username, _| vault.pins.contains_key(username));
        let record = Known { master: master.clone(), email: email.clone(), ..self.known.clone() };
        self.file.accounts.insert(0, record);
        self.file.write(&home.path().join("trust.json"))
    }
}

#[cfg(test)]
mod tests {
    use wavry_protocol::api::RingChange;

    use super::super::own::OwnRing;
    use super::*;
    use crate::Device;

    #[tokio::test]
    async fn a_master_that_moves_back_does_not_undo_what_was_seen_at_either_url() {
        let (folder, device) = (tempfile::tempdir().unwrap(), Device::generate("desk"));
        let (mut own, _) = OwnRing::start(&device, UserId::random()).unwrap();
        let user = own.ring.user_id();
        let at = |url: &str| Trust::new(Some(Home::at(folder.path())), url.into(), "ada", user);
        let rings = [(); 2].map(|()| {
            own.extend(&device, RingChange::Sync).unwrap();
            Some(own.ring.clone())
        });
        for order in [[0, 1], [1, 0]] {
            for (url, n) in ["first", "second"].into_iter().zip(order) {
                let trust = at(url);
                let mut held = trust.hold().await.unwrap();
                held.known.ring = rings[n].clone();
                held.save().unwrap();
            }
            assert_eq!(at("first").known().await.unwrap().ring, rings[1]);
        }
    }
}
