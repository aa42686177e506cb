//! The vault's pins of other users' rings, and its shares.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use wavry_protocol::api::{RingChange, RingMark};
use wavry_protocol::ring::Ring;

use super::Distrust;
use super::known::Seen;
use super::own::Own;
use super::replay::{Expected, Replay};
use super::vault::key_of;
use crate::Error;
use crate::account::Account;

impl Account {
    /// Records a share where the account's hosts will find it, and pins the user's ring. One that
    /// the caller names takes the place of another that was pinned.
    pub(crate) async fn note_share(
        self: &Arc<Self>,
        host: &str,
        username: &str,
        expected: Option<Expected>,
    ) -> Result<(), Error> {
        let (host, username) = (key_of(host), key_of(username));
        let before = self.sync_as_member().await?.vault.pins.get(&username).copied();
        let known = self.trust.known().await?.mark_of(&username);
        let known = known.filter(|known| expected.is_none_or(|it| it.id() == known.ring_id));
        let served = self.confirm(&username, expected, known).await?;
        let named = expected.and_then(Expected::mark);
        let pin = match (before, known) {
            // An old mark must not undo what has been seen since.
            (Some(pin), Some(known)) => named.filter(|it| it.length > known.length).unwrap_or(pin),
            _ => served,
        };
        let share = |own: &mut Own| {
            let pinned = set_pin(own, &username, before, pin)?;
            let is_new = own.vault.shares.entry(host.clone()).or_default().insert(username.clone());
            Ok(pinned.or(is_new.then_some(RingChange::Sync)))
        };
        self.change(share).await.map(drop)
    }

    /// Says whether there was such a share.
    pub(crate) async fn forget_share(
        self: &Arc<Self>,
        host: &str,
        username: &str,
    ) -> Result<bool, Error> {
        let (host, username, found) = (key_of(host), key_of(username), OnceLock::new());
        let forget = |own: &mut Own| {
            if !own.vault.shares.get_mut(&host).is_some_and(|users| users.remove(&username)) {
                return Ok(own.barrier());
            }
            let _ = found.set(());
            own.vault.shares.retain(|_, users| !users.is_empty());
            Ok(Some(RingChange::Sync))
        };
        self.change(forget).await.map(|_| found.get().is_some())
    }

    pub(crate) async fn has_share(&self, host: &str, username: &str) -> Result<bool, Error> {
        Ok(self.trust.known().await?.vault.is_shared(&key_of(host), &key_of(username)))
    }

    /// Every host and username in the vault's shares, freshly verified.
    pub(crate) async fn vault_shares(self: &Arc<Self>) -> Result<Vec<(String, String)>, Error> {
        let shares = self.sync().await?.map(|own| own.vault.shares).unwrap_or_default();
        let pairs = |(host, users): (String, BTreeSet<String>)| {
            users.into_iter().map(move |user| (host.clone(), user))
        };
        Ok(shares.into_iter().flat_map(pairs).collect())
    }

    /// The mark that each user's ring is held to, without asking the master.
    pub(crate) async fn marks_of<'a>(
        &self,
        usernames: impl IntoIterator<Item = &'a str>,
    ) -> Result<Vec<Option<RingMark>>, Error> {
        let known = self.trust.known().await?;
        Ok(usernames.into_iter().map(|username| known.mark_of(&key_of(username))).collect())
    }

    /// Pins the user's ring as the master now serves it, whatever was pinned or seen before.
    pub(crate) async fn repin(
        self: &Arc<Self>,
        username: &str,
        expected: Expected,
    ) -> Result<(), Error> {
        let username = key_of(username);
        let pin = self.confirm(&username, Some(expected), None).await?;
        let repin = |own: &mut Own| {
            own.vault.pins.insert(username.clone(), pin);
            Ok(Some(RingChange::Sync))
        };
        self.change(repin).await?;
        // One of another id stays until the new ring is read, so that its sessions end.
        let mut held = self.trust.hold().await?;
        held.known.others.retain(|name, seen| *name != username || seen.ring.id() != pin.ring_id);
        held.save()
    }

    /// Pins and returns the ring of a user whose host this account asks for.
    pub(super) async fn pin_first(self: &Arc<Self>, username: &str) -> Result<Ring, Error> {
        let fetched = self.fetch(Replay::new(Some(username), None, None)).await?;
        let (ring, _) = fetched.ok_or(Error::NoDevices)?;
        if ring.user_id() == self.trust.user_id {
            return Ok(ring);
        }
        let own = self.change(|own| set_pin(own, username, None, (&ring).into())).await?;
        match own.vault.pins.get(username) {
            Some(&pin) if pin != (&ring).into() => self.ring_of(username, pin).await,
            _ => Ok(ring),
        }
    }

    /// Another user's ring, up to date. It must extend `pin`, and what this device last saw of it.
    pub(super) async fn ring_of(
        self: &Arc<Self>,
        username: &str,
        pin: RingMark,
    ) -> Result<Ring, Error> {
        let seen = self.trust.known().await?.others.remove(username);
        let seen = seen.filter(|seen| seen.pin == pin).map(|seen| seen.ring);
        let fetched = self.fetch(Replay::new(Some(username), seen.clone(), Some(pin))).await?;
        let (ring, _) = fetched.ok_or(Error::NoDevices)?;
        if seen.as_ref() != Some(&ring) {
            let mut held = self.trust.hold().await?;
            let stored = held.known.others.get(username).filter(|stored| stored.pin == pin);
            if stored.is_none_or(|stored| stored.ring.length() < ring.length()) {
                held.known.others.insert(username.to_owned(), Seen { pin, ring: ring.clone() });
                held.save()?;
            }
        }
        Ok(ring)
    }

    /// Brings what is known of a pinned user's ring up to date.
    pub(crate) async fn refresh_ring_of(self: &Arc<Self>, username: &str) -> Result<(), Error> {
        let username = key_of(username);
        match self.trust.known().await?.vault.pins.get(&username) {
            Some(&pin) => self.ring_of(&username, pin).await.map(drop),
            None => Ok(()),
        }
    }

    /// Where the user's ring stands, if that agrees with what a person `expected` and with what is
    /// `known`. The entries are read only where the marks differ, since they may be withheld.
    async fn confirm(
        self: &Arc<Self>,
        username: &str,
        expected: Option<Expected>,
        known: Option<RingMark>,
    ) -> Result<RingMark, Error> {
        let (served, named) = (self.fetch_mark(username).await?, expected.and_then(Expected::mark));
        if expected.is_some_and(|expected| expected.id() != served.ring_id) {
            return Err(Distrust::UnexpectedRing.into());
        }
        if [named, known].into_iter().flatten().all(|mark| mark == served) {
            return Ok(served);
        }
        let whose = || Some(username.to_owned());
        match (self.fetch(Replay::through(Some(username), named, known)).await, known) {
            (Ok(fetched), _) => Ok((&fetched.ok_or(Error::NoDevices)?.0).into()),
            (Err(error), _) if error.code() != Some("unknown_user") => Err(error),
            _ if named.is_some_and(|named| named != served) => Err(Distrust::UnexpectedRing.into()),
            (_, Some(known)) if known.ring_id != served.ring_id => {
                Err(Distrust::Replaced(whose()).into())
            }
            // Hosts hold the entries to the pin when the guest comes.
            (_, Some(known)) if known.length < served.length => Ok(served),
            _ => Err(Distrust::Rewritten(whose()).into()),
        }
    }
}

/// Puts `pin` in the place of `before`, unless another device has pinned the user meanwhile.
fn set_pin(
    own: &mut Own,
    username: &str,
    before: Option<RingMark>,
    pin: RingMark,
) -> Result<Option<RingChange>, Error> {
    match own.vault.pins.get(username) {
        Some(&now) if now == pin => Ok(None),
        Some(&now) if Some(now) != before && now.ring_id == pin.ring_id => Ok(None),
        Some(&now) if Some(now) != before => Err(Distrust::Replaced(Some(username.into())).into()),
        _ => {
            own.vault.pins.insert(username.to_owned(), pin);
            Ok(Some(RingChange::Sync))
        }
    }
}
