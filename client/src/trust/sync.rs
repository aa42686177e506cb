//! Fetching rings from the master, and sending it entries.

use std::sync::Arc;

use wavry_protocol::api::{MAX_VAULT, RingChange, RingEntry, RingMark, RingPage, RingUpdate};
use wavry_protocol::ring::{Digest, Ring};
use wavry_service::wall_clock;

use super::Distrust;
use super::replay::Replay;
use super::state::Held;
use super::vault::Vault;
use crate::account::Account;
use crate::{Device, Error};

/// How often to try again when another device or program changes the ring at the same moment.
pub(super) const TRIES: usize = 8;

/// The account's ring and vault, as far as this device has verified them.
#[derive(Clone)]
pub(super) struct Own {
    pub(super) ring: Ring,
    pub(super) vault: Vault,
}

impl Own {
    /// A ring of `device` alone, and the entry that starts it.
    pub(super) fn start(account: &Account) -> Result<(Self, RingUpdate), Error> {
        let (device, vault) = (&account.device, Vault::default());
        let sealed = seal(&vault, std::iter::once(device.keys().noise_key))?;
        let change = RingChange::Start { user_id: account.trust.user_id, device: device.keys() };
        let entry =
            RingEntry::sign(None, change, Digest::of(&sealed), wall_clock(), device.author());
        let ring = Ring::start(&entry).map_err(Error::Ring)?;
        Ok((Self { ring, vault }, RingUpdate { entry, vault: sealed }))
    }

    /// Makes `change`, with the vault as it now stands sealed for those who are members after it.
    pub(super) fn extend(
        &mut self,
        device: &Device,
        change: RingChange,
    ) -> Result<RingUpdate, Error> {
        let (previous, at) = (Some(self.ring.head()), wall_clock());
        let sign = |vault| RingEntry::sign(previous, change.clone(), vault, at, device.author());
        let mut trial = self.ring.clone();
        trial.append(&sign(self.ring.vault())).map_err(Error::Ring)?;
        let sealed = seal(&self.vault, trial.members().iter().map(|member| member.keys.noise_key))?;
        let entry = sign(Digest::of(&sealed));
        self.ring.append(&entry).map_err(Error::Ring)?;
        Ok(RingUpdate { entry, vault: sealed })
    }
}

fn seal(
    vault: &Vault,
    members: impl Iterator<Item = wavry_protocol::NoiseKey>,
) -> Result<String, Error> {
    let sealed = vault.seal(members).filter(|sealed| sealed.len() <= MAX_VAULT);
    sealed.ok_or(Error::Ring(wavry_protocol::ring::RingError::Full))
}

impl Account {
    /// Brings the account's ring up to date. `None` if it has none.
    pub(super) async fn sync(self: &Arc<Self>) -> Result<Option<Own>, Error> {
        let mut tries = 1..TRIES;
        loop {
            let before = self.trust.known().await?;
            let fetched = self.fetch_own(before.ring.clone(), before.vault.clone()).await;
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
                            .map(|ring| Own { ring, vault: held.known.vault.clone() }));
                    }
                }
            }
            let own = match fetched {
                // Now and then the ring changes between the master's reading of it and of its vault.
                Err(Error::Distrust(Distrust::BadVault)) if tries.next().is_some() => continue,
                fetched => fetched?,
            };
            let is_news = |own: &Own| {
                Some(&own.ring) != before.ring.as_ref() || before.device != Some(self.device.id())
            };
            if let Some(own) = own.clone().filter(is_news) {
                self.store(held, own)?;
            }
            return Ok(own);
        }
    }

    /// As [`Account::sync`], for what only a member may do.
    pub(super) async fn sync_as_member(self: &Arc<Self>) -> Result<Own, Error> {
        let own = self.enrol().await?;
        match own.ring.member(self.device.id()) {
            Some(_) => Ok(own),
            None => Err(Distrust::NotApproved(self.device.id()).into()),
        }
    }

    /// Replays the account's ring from `known`, whose vault is `vault`, and stores nothing.
    pub(super) async fn fetch_own(
        self: &Arc<Self>,
        known: Option<Ring>,
        vault: Vault,
    ) -> Result<Option<Own>, Error> {
        let (id, opened) = (self.device.id(), known.as_ref().map(Ring::vault));
        let Some((ring, sealed)) = self.fetch(None, known, None).await? else {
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
        Ok(Some(Own { ring, vault }))
    }

    /// Replays a ring, and returns it with any sealed vault. `username` is a valid one.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        username: Option<&str>,
        known: Option<Ring>,
        pin: Option<RingMark>,
    ) -> Result<Option<(Ring, Option<String>)>, Error> {
        let mut replay = Replay::new(username, known, pin);
        let whose = username.map(|name| format!("&username={}", escape(name))).unwrap_or_default();
        loop {
            let path = format!("/v1/ring?after={}{whose}", replay.length());
            let page: RingPage = self.call(|link| link.get(&path)).await?;
            if replay.take(&page)? {
                return Ok(replay.ring.map(|ring| (ring, page.vault)));
            }
        }
    }

    /// Adds an entry to the ring. `edit` changes the vault and says what the entry does, or that
    /// there is nothing to do; it is asked again if another device gets in first.
    pub(super) async fn change(
        self: &Arc<Self>,
        edit: impl Fn(&mut Own) -> Result<Option<RingChange>, Error>,
    ) -> Result<Own, Error> {
        let mut tries = 1..TRIES;
        loop {
            let mut own = self.sync_as_member().await?;
            let Some(change) = edit(&mut own)? else {
                return Ok(own);
            };
            let (basis, update) = (own.ring.clone(), own.extend(&self.device, change)?);
            match self.call(|link| link.post("/v1/ring").json(&update)).await {
                Ok(()) if self.advance(Some(&basis), &own).await? => return Ok(own),
                // Something else was stored meanwhile, and the next look shows if this is in it.
                Ok(()) if tries.next().is_some() => {}
                Ok(()) => return Err(Distrust::Rewritten(None).into()),
                Err(error) if error.code() == Some("ring_moved") && tries.next().is_some() => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Stores a state that this device made from `basis`, and says whether it did. It never
    /// replaces another that was verified meanwhile.
    pub(super) async fn advance(&self, basis: Option<&Ring>, own: &Own) -> Result<bool, Error> {
        let held = self.trust.hold().await?;
        match held.known.ring.as_ref() {
            stored if stored == basis => self.store(held, own.clone()).map(|()| true),
            stored => Ok(stored == Some(&own.ring)),
        }
    }

    /// Stores `own` in place of all that was known.
    pub(super) async fn start_afresh(&self, own: Own) -> Result<(), Error> {
        let mut held = self.trust.hold().await?;
        held.known.others.clear();
        self.store(held, own)
    }

    fn store(&self, mut held: Held<'_>, Own { ring, vault }: Own) -> Result<(), Error> {
        (held.known.ring, held.known.vault, held.known.device) =
            (Some(ring), vault, Some(self.device.id()));
        held.save()
    }
}

fn escape(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02x}")).collect()
}
