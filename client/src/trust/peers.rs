//! Whether the device at the other end is who the master says, and other users' pins.

use std::collections::BTreeSet;
use std::sync::Arc;

use wavry_protocol::RingId;
use wavry_protocol::api::{Peer, RingChange, RingMark};
use wavry_protocol::ring::Ring;

use super::Distrust;
use super::state::Seen;
use super::sync::Own;
use crate::account::Account;
use crate::{Client, Error};

impl Account {
    /// A host's check, before it consents to a session as `host`.
    pub(crate) async fn check_client(
        self: &Arc<Self>,
        host: &str,
        peer: &Peer,
    ) -> Result<(), Error> {
        let own = self.sync_as_member().await?;
        if peer.user_id == own.ring.user_id() {
            return Ok(check_key(&own.ring, peer)?);
        }
        let username = key_of(&peer.username);
        let pin =
            own.vault.pins.get(&username).filter(|_| own.vault.is_shared(&key_of(host), &username));
        let ring = self.ring_of(&username, Some(*pin.ok_or(Distrust::NotShared)?)).await?;
        Ok(check_key(&ring, peer)?)
    }

    /// A client's check, before it asks for `host`. Returns the ring that the host must be in, if
    /// any will do, and pins another user's on first use.
    pub(crate) async fn ring_for_host(self: &Arc<Self>, host: &str) -> Result<Option<Ring>, Error> {
        let own = self.sync_as_member().await?;
        let Some(owner) = host.split_once('/').map(|(owner, _)| key_of(owner)) else {
            return Ok(Some(own.ring));
        };
        let pin = own.vault.pins.get(&owner).copied();
        let ring = match self.ring_of(&owner, pin).await {
            // Either the owner is this account, or the master's refusal of the lease will say more.
            Err(error) if error.code() == Some("unknown_user") => {
                return Ok(pin.is_none().then_some(own.ring));
            }
            ring => ring?,
        };
        if pin.is_none() && ring.id() != own.ring.id() {
            self.change(|own| pin_once(own, &owner, &ring)).await?;
        }
        Ok(Some(ring))
    }

    /// Whether what is stored still admits `peer`, for a session that was checked when it began.
    /// `host` is this end's name, if it is the host.
    pub(crate) async fn still_trusts(&self, host: Option<&str>, peer: &Peer) -> bool {
        let Ok(known) = self.trust.known().await else {
            return true;
        };
        let Some(own) = known.ring.as_ref().filter(|own| own.member(self.device.id()).is_some())
        else {
            return false;
        };
        if peer.user_id == own.user_id() {
            return check_key(own, peer).is_ok();
        }
        // A client has not checked the master's word on the username, but has on the user id.
        let mut rings = known.others.values().filter(|seen| seen.ring.user_id() == peer.user_id);
        host.is_none_or(|host| known.vault.is_shared(&key_of(host), &key_of(&peer.username)))
            && rings.all(|seen| check_key(&seen.ring, peer).is_ok())
    }

    /// Records a share where the account's hosts will find it, and pins the user's ring.
    pub(crate) async fn note_share(
        self: &Arc<Self>,
        host: &str,
        username: &str,
        expected: Option<RingId>,
    ) -> Result<(), Error> {
        let (host, username) = (key_of(host), key_of(username));
        let pin = self.sync_as_member().await?.vault.pins.get(&username).copied();
        // A ring that the caller names takes the place of another that was pinned.
        let replaced = pin.filter(|pin| expected.is_some_and(|id| id != pin.ring_id));
        let pin = pin.filter(|_| replaced.is_none());
        let ring = self.ring_of(&username, pin).await?;
        if expected.is_some_and(|expected| expected != ring.id()) {
            return Err(Distrust::UnexpectedRing.into());
        }
        let share = |own: &mut Own| {
            own.vault.pins.retain(|name, pin| *name != username || Some(*pin) != replaced);
            let pinned = pin_once(own, &username, &ring)?;
            let is_new = own.vault.shares.entry(host.clone()).or_default().insert(username.clone());
            Ok(pinned.or(is_new.then_some(RingChange::Sync)))
        };
        self.change(share).await.map(drop)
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

    pub(crate) async fn pin_of(&self, username: &str) -> Result<Option<RingId>, Error> {
        Ok(self.trust.known().await?.vault.pins.get(&key_of(username)).map(|pin| pin.ring_id))
    }

    /// Says whether there was such a share.
    pub(crate) async fn forget_share(
        self: &Arc<Self>,
        host: &str,
        username: &str,
    ) -> Result<bool, Error> {
        let (host, username, found) = (key_of(host), key_of(username), std::sync::OnceLock::new());
        let forget = |own: &mut Own| {
            let removed =
                own.vault.shares.get_mut(&host).is_some_and(|users| users.remove(&username));
            own.vault.shares.retain(|_, users| !users.is_empty());
            Ok(removed.then(|| _ = found.set(())).map(|()| RingChange::Sync))
        };
        self.change(forget).await.map(|_| found.get().is_some())
    }

    /// Another user's ring, up to date. It must extend `pin`, and what this device last saw of it.
    async fn ring_of(
        self: &Arc<Self>,
        username: &str,
        pin: Option<RingMark>,
    ) -> Result<Ring, Error> {
        let seen = self.trust.known().await?.others.remove(username);
        let seen = pin.and_then(|pin| seen.filter(|seen| seen.pin == pin)).map(|seen| seen.ring);
        let fetched = self.fetch(Some(username), seen.clone(), pin).await?;
        let (ring, _) = fetched.ok_or(Error::NoDevices)?;
        if let Some(pin) = pin.filter(|_| seen.as_ref() != Some(&ring)) {
            let mut held = self.trust.hold().await?;
            let stored = held.known.others.get(username).filter(|stored| stored.pin == pin);
            if stored.is_none_or(|stored| stored.ring.length() < ring.length()) {
                held.known.others.insert(username.to_owned(), Seen { pin, ring: ring.clone() });
                held.save()?;
            }
        }
        Ok(ring)
    }
}

impl Client {
    /// As [`Client::accept_ring`], for the ring of a user with whom the account has a share. All of
    /// the account's devices follow.
    pub async fn accept_ring_of(&self, username: &str, ring: RingId) -> Result<(), Error> {
        let username = key_of(username);
        let served = self.account.ring_of(&username, None).await?;
        if served.id() != ring {
            return Err(Distrust::UnexpectedRing.into());
        }
        let repin = |own: &mut Own| {
            own.vault.pins.insert(username.clone(), (&served).into());
            Ok(Some(RingChange::Sync))
        };
        self.account.change(repin).await?;
        let mut held = self.account.trust.hold().await?;
        held.known.others.remove(&username);
        held.save()
    }
}

pub(crate) fn check_key(ring: &Ring, peer: &Peer) -> Result<(), Distrust> {
    let holder = ring.holder_of(&peer.noise_key).filter(|_| ring.user_id() == peer.user_id);
    holder.filter(|member| member.keys.id() == peer.device_id).map(drop).ok_or(Distrust::UnknownKey)
}

/// Another device may have pinned the user since this one looked.
fn pin_once(own: &mut Own, username: &str, ring: &Ring) -> Result<Option<RingChange>, Error> {
    match own.vault.pins.get(username) {
        Some(pin) if pin.ring_id == ring.id() => Ok(None),
        Some(_) => Err(Distrust::Replaced(Some(username.to_owned())).into()),
        None => {
            own.vault.pins.insert(username.to_owned(), ring.into());
            Ok(Some(RingChange::Sync))
        }
    }
}

/// The form in which the master compares names.
fn key_of(name: &str) -> String {
    name.trim().to_lowercase()
}
