//! Whether the device at the other end is who the master says.

use std::sync::Arc;

use wavry_protocol::api::Peer;
use wavry_protocol::ring::Ring;

use crate::account::Account;
use crate::trust::{Seen, key_of};
use crate::{Distrust, Error};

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
        let ring = self.ring_of(&username, *pin.ok_or(Distrust::NotShared)?).await?;
        Ok(check_key(&ring, peer)?)
    }

    /// A client's check, before it asks for `host`. Returns the ring that the host must be in, if
    /// any will do, and pins another user's on first use.
    pub(crate) async fn ring_for_host(self: &Arc<Self>, host: &str) -> Result<Option<Ring>, Error> {
        let own = self.sync_as_member().await?;
        let owner = match host.split_once('/').map(|(owner, _)| key_of(owner)) {
            Some(owner) if owner != self.username().await? => owner,
            _ => return Ok(Some(own.ring)),
        };
        let ring = match own.vault.pins.get(&owner) {
            Some(&pin) => self.ring_of(&owner, pin).await,
            None => self.pin_first(&owner).await,
        };
        match ring {
            // The master's refusal of the lease will say more.
            Err(error) if error.code() == Some("unknown_user") => Ok(None),
            ring => ring.map(Some),
        }
    }

    /// Whether what is stored still admits `peer`, for a session that was checked when it began.
    /// `host` is this end's name, if it is the host. What cannot be read admits nobody.
    pub(crate) async fn still_trusts(&self, host: Option<&str>, peer: &Peer) -> bool {
        let Ok(known) = self.trust.known().await else {
            return false;
        };
        let Some(own) = known.ring.as_ref().filter(|own| own.member(self.device.id()).is_some())
        else {
            return false;
        };
        if peer.user_id == own.user_id() {
            return check_key(own, peer).is_ok();
        }
        // What was last seen counts only if it has come as far as the pin.
        let vouches = |(username, seen): (&String, &Seen)| {
            let (pin, ring) = (known.vault.pins.get(username), &seen.ring);
            pin.is_some_and(|pin| pin.ring_id == ring.id() && pin.length <= ring.length())
                && check_key(ring, peer).is_ok()
        };
        let username = key_of(&peer.username);
        match host {
            Some(host) => {
                known.vault.is_shared(&key_of(host), &username)
                    && known.others.get_key_value(&username).is_some_and(vouches)
            }
            // A client has not checked the master's word on the username, but has on the user id.
            None => {
                let rings = || known.others.iter().filter(|it| it.1.ring.user_id() == peer.user_id);
                rings().next().is_some() && rings().all(vouches)
            }
        }
    }
}

pub(crate) fn check_key(ring: &Ring, peer: &Peer) -> Result<(), Distrust> {
    let holder = ring.holder_of(&peer.noise_key).filter(|_| ring.user_id() == peer.user_id);
    holder.filter(|member| member.keys.id() == peer.device_id).map(drop).ok_or(Distrust::UnknownKey)
}
