//! Fetching rings from the master, and sending it entries.

use std::sync::Arc;
use std::time::Duration;

use wavry_link::Backoff;
use wavry_protocol::api::{RingChange, RingMark, RingPage};
use wavry_protocol::ring::{Digest, Ring};

use crate::account::Account;
use crate::trust::{OwnRing, Replay, TrustGuard, Vault};
use crate::{Distrust, Error};

/// How often to try again when another device or program changes the ring at the same moment.
const TRIES: usize = 8;
/// Once a removal has lost a race, the master takes only removals, of which there may be many.
const REMOVAL_TRIES: usize = 64;

impl Account {
    /// Brings the account's ring up to date. `None` if it has none.
    pub(super) async fn sync(self: &Arc<Self>) -> Result<Option<OwnRing>, Error> {
        let mut tries = 1..TRIES;
        loop {
            let before = self.trust.known().await?;
            let replay = Replay::new(None, before.ring.clone(), None);
            let fetched = self.fetch_own(replay, before.vault.clone()).await;
            // Another task may have stored something newer meanwhile, which must not be undone.
            let held = self.trust.hold().await?;
            if held.known.ring != before.ring {
                match tries.next() {
                    Some(_) => continue,
                    None => {
                        return Ok(held
                            .known
                            .ring
                            .clone()
                            .map(|ring| OwnRing { ring, vault: held.known.vault.clone() }));
                    }
                }
            }
            let own = match fetched {
                // Now and then the ring changes between the master's reading of it and of its vault.
                Err(Error::Distrust(Distrust::BadVault)) if tries.next().is_some() => continue,
                fetched => fetched?,
            };
            let is_news = |own: &OwnRing| {
                Some(&own.ring) != before.ring.as_ref() || before.device != Some(self.device.id())
            };
            if let Some(own) = own.clone().filter(is_news) {
                self.store(held, own)?;
            }
            return Ok(own);
        }
    }

    /// As [`Account::sync`], for what only a member may do.
    pub(crate) async fn sync_as_member(self: &Arc<Self>) -> Result<OwnRing, Error> {
        let own = self.enrol().await?;
        match own.ring.member(self.device.id()) {
            Some(_) => Ok(own),
            None => Err(Distrust::NotApproved(self.device.id()).into()),
        }
    }

    /// Replays the account's ring, and stores nothing. `vault` is that of the ring so far.
    pub(crate) async fn fetch_own(
        self: &Arc<Self>,
        replay: Replay<'_>,
        vault: Vault,
    ) -> Result<Option<OwnRing>, Error> {
        let (id, opened) = (self.device.id(), replay.ring.as_ref().map(Ring::vault));
        let Some((ring, sealed)) = self.fetch(replay).await? else {
            return Ok(None);
        };
        if ring.user_id() != self.trust.user_id {
            return Err(Distrust::Replaced(None).into());
        }
        let vault = match sealed.filter(|sealed| Digest::of(sealed) == ring.vault()) {
            _ if ring.member(id).is_none() => Vault::default(),
            _ if opened == Some(ring.vault()) => vault,
            // A member that spoils the vault costs the shares, and must not keep itself from removal.
            Some(sealed) => Vault::open(&sealed, self.device.noise_secret())
                .unwrap_or_else(|| vault.without_shares()),
            None => return Err(Distrust::BadVault.into()),
        };
        Ok(Some(OwnRing { ring, vault }))
    }

    /// Replays a ring, and returns it with any sealed vault.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        mut replay: Replay<'_>,
    ) -> Result<Option<(Ring, Option<String>)>, Error> {
        let whose = replay.username.map(|name| format!("&whole=true&username={}", escape(name)));
        loop {
            let path =
                format!("/v1/ring?after={}{}", replay.length(), whose.as_deref().unwrap_or(""));
            let page: RingPage = self.call(|link| link.get(&path)).await?;
            if replay.take(&page)? {
                return Ok(replay.ring.map(|ring| (ring, page.vault)));
            }
        }
    }

    /// Where another user's ring stands, by the master's word. It says that much even of a guest
    /// who has not yet let this account read the entries.
    pub(super) async fn fetch_mark(self: &Arc<Self>, username: &str) -> Result<RingMark, Error> {
        let path = format!("/v1/ring?after={}&username={}", u32::MAX, escape(username));
        self.call::<RingPage>(|link| link.get(&path)).await?.mark.ok_or(Error::NoDevices)
    }

    /// Adds an entry to the ring. `edit` changes the vault and says what the entry does, or that
    /// there is nothing to do; it is asked again if another device gets in first.
    /// What takes access away, and finds none to take, makes a [barrier](Own::barrier).
    pub(crate) async fn change(
        self: &Arc<Self>,
        edit: impl Fn(&mut OwnRing) -> Result<Option<RingChange>, Error>,
    ) -> Result<OwnRing, Error> {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
        let mut tried = 0;
        loop {
            let mut own = self.sync_as_member().await?;
            let Some(change) = edit(&mut own)? else {
                return Ok(own);
            };
            let is_removal = matches!(change, RingChange::Remove { .. });
            tried += 1;
            let may_retry = tried < if is_removal { REMOVAL_TRIES } else { TRIES };
            let (basis, update) = (own.ring.clone(), own.extend(&self.device, change)?);
            match self.call(|link| link.post("/v1/ring").json(&update)).await {
                Ok(()) if self.advance(Some(&basis), &own).await? => return Ok(own),
                // Something else was stored meanwhile, and the next look shows if this is in it.
                Ok(()) if may_retry => {}
                Ok(()) => return Err(Distrust::Rewritten(None).into()),
                Err(error) if error.code() != Some("ring_moved") || !may_retry => {
                    return Err(error);
                }
                Err(_) if is_removal => {}
                Err(_) => tokio::time::sleep(backoff.delay()).await,
            }
        }
    }

    /// Stores a state that this device made from `basis`, and says whether it did. It never
    /// replaces another that was verified meanwhile.
    pub(crate) async fn advance(&self, basis: Option<&Ring>, own: &OwnRing) -> Result<bool, Error> {
        let held = self.trust.hold().await?;
        match held.known.ring.as_ref() {
            stored if stored == basis => self.store(held, own.clone()).map(|()| true),
            stored => Ok(stored == Some(&own.ring)),
        }
    }

    /// Stores `own` in place of all that was known.
    pub(crate) async fn start_afresh(&self, own: OwnRing) -> Result<(), Error> {
        let mut held = self.trust.hold().await?;
        held.known.others.clear();
        self.store(held, own)
    }

    pub(crate) fn store(
        &self,
        mut held: TrustGuard<'_>,
        OwnRing { ring, vault }: OwnRing,
    ) -> Result<(), Error> {
        // The email address has come to another account, whose username is yet to be learnt.
        if held.known.ring.as_ref().is_some_and(|old| old.user_id() != ring.user_id()) {
            held.known.username = None;
        }
        (held.known.ring, held.known.vault, held.known.device) =
            (Some(ring), vault, Some(self.device.id()));
        held.save()
    }
}

fn escape(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02x}")).collect()
}
