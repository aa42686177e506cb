//! The vault's pins of other users' rings, and its shares.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use wavry_protocol::api::{RingChange, RingMark};
use wavry_protocol::ring::Ring;

use crate::account::Account;
use crate::trust::{Expected, OwnRing, Replay, Seen, key_of};
use crate::{Distrust, Error};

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
        self.sync_as_member().await?;
        let known = self.trust.known().await?.mark_of(&username);
        let known = known.filter(|known| expected.is_none_or(|it| it.id() == known.ring_id));
        let (mark, ring) = self.confirm(&username, expected, known).await?;
        let share = |own: &mut OwnRing| {
            let pinned = set_pin(own, &username, mark, expected)?;
            let is_new = own.vault.shares.entry(host.clone()).or_default().insert(username.clone());
            Ok(pinned.or(is_new.then_some(RingChange::Sync)))
        };
        let own = self.change(share).await?;
        // Another device may have pinned the user meanwhile, at a mark that this was not held to.
        let pin = own.vault.pins.get(&username).filter(|&&pin| pin == mark);
        match pin.zip(ring) {
            Some((&pin, ring)) => self.remember(&username, Seen { pin, ring }).await,
            None => Ok(()),
        }
    }

    /// Says whether there was such a share.
    pub(crate) async fn forget_share(
        self: &Arc<Self>,
        host: &str,
        username: &str,
    ) -> Result<bool, Error> {
        let (host, username, found) = (key_of(host), key_of(username), OnceLock::new());
        let forget = |own: &mut OwnRing| {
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
        let (pin, ring) = self.confirm(&username, Some(expected), None).await?;
        let repin = |own: &mut OwnRing| {
            own.vault.pins.insert(username.clone(), pin);
            Ok(Some(RingChange::Sync))
        };
        self.change(repin).await?;
        let mut held = self.trust.hold().await?;
        held.known.others.remove(&username);
        held.known.others.extend(ring.map(|ring| (username, Seen { pin, ring })));
        held.save()
    }

    /// Pins and returns the ring of a user whose host this account asks for.
    pub(super) async fn pin_first(self: &Arc<Self>, username: &str) -> Result<Ring, Error> {
        let fetched = self.fetch(Replay::new(Some(username), None, None)).await?;
        let (ring, _) = fetched.ok_or(Error::NoDevices)?;
        let pin = RingMark::from(&ring);
        let own = self.change(|own| set_pin(own, username, pin, None)).await?;
        match own.vault.pins.get(username) {
            Some(&other) if other != pin => self.ring_of(username, other).await,
            _ => self.remember(username, Seen { pin, ring: ring.clone() }).await.map(|()| ring),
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
            self.remember(username, Seen { pin, ring: ring.clone() }).await?;
        }
        Ok(ring)
    }

    /// Stores it, unless another task has seen more under the same pin.
    async fn remember(&self, username: &str, seen: Seen) -> Result<(), Error> {
        let mut held = self.trust.hold().await?;
        let stored = held.known.others.get(username).filter(|stored| stored.pin == seen.pin);
        if stored.is_some_and(|stored| stored.ring.length() >= seen.ring.length()) {
            return Ok(());
        }
        held.known.others.insert(username.to_owned(), seen);
        held.save()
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
    /// `known`. The ring comes with it, unless it is that of a guest who has never connected.
    async fn confirm(
        self: &Arc<Self>,
        username: &str,
        expected: Option<Expected>,
        known: Option<RingMark>,
    ) -> Result<(RingMark, Option<Ring>), Error> {
        let named = expected.and_then(Expected::mark);
        let (mark, ring) = match self.fetch(Replay::through(Some(username), named, known)).await {
            Err(error) if error.code() == Some("unknown_user") => {
                (self.fetch_mark(username).await?, None)
            }
            fetched => {
                fetched?.map(|(ring, _)| ((&ring).into(), Some(ring))).ok_or(Error::NoDevices)?
            }
        };
        let whose = || Some(username.to_owned());
        let distrust = match known {
            _ if expected.is_some_and(|it| it.id() != mark.ring_id) => Distrust::UnexpectedRing,
            _ if ring.is_some() => return Ok((mark, ring)),
            _ if named.is_some_and(|named| named != mark) => Distrust::UnexpectedRing,
            Some(known) if known.ring_id != mark.ring_id => Distrust::Replaced(whose()),
            Some(known) if known != mark && known.length >= mark.length => {
                Distrust::Rewritten(whose())
            }
            // Hosts hold the entries to the pin when the guest comes.
            _ => return Ok((mark, None)),
        };
        Err(distrust.into())
    }
}

/// Pins the user at `mark`. An earlier pin stays, unless a person has named a mark or another ring.
fn set_pin(
    own: &mut OwnRing,
    username: &str,
    mark: RingMark,
    expected: Option<Expected>,
) -> Result<Option<RingChange>, Error> {
    match (own.vault.pins.get(username), expected) {
        (Some(&pin), _) if pin == mark => Ok(None),
        (Some(pin), None | Some(Expected::Id(_))) if pin.ring_id == mark.ring_id => Ok(None),
        (Some(_), None) => Err(Distrust::Replaced(Some(username.into())).into()),
        _ => {
            own.vault.pins.insert(username.to_owned(), mark);
            Ok(Some(RingChange::Sync))
        }
    }
}
