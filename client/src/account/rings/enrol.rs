//! Joining the account's ring, or starting it.

use std::sync::Arc;

use wavry_protocol::api::{Application, Profile};
use wavry_protocol::ring;

use crate::account::Account;
use crate::trust::{OwnRing, Replay, key_of};
use crate::{Distrust, Error};

impl Account {
    /// Syncs, starts the ring if there is none, and applies to join if this device is outside it.
    pub(crate) async fn enrol(self: &Arc<Self>) -> Result<OwnRing, Error> {
        let own = self.join().await?;
        // The sooner it is pinned, the better. What needs it asks again.
        let _ = self.username().await;
        Ok(own)
    }

    async fn join(self: &Arc<Self>) -> Result<OwnRing, Error> {
        let id = self.device.id();
        let own = match self.sync().await {
            // After an admin's reset a new device may start a ring, since that trusts nobody.
            Err(Error::Distrust(distrust)) if self.is_new_to_a_ring_that_is_gone().await? => {
                return self.start_ring().await?.ok_or(distrust.into());
            }
            Ok(None) => match self.start_ring().await? {
                Some(own) => return Ok(own),
                None => self.sync().await?.ok_or(Distrust::Rewritten(None))?,
            },
            synced => synced?.ok_or(Distrust::Rewritten(None))?,
        };
        if own.ring.member(id).is_none() {
            let consent = self.device.author().1.sign(ring::consent(own.ring.id(), id).as_bytes());
            self.call::<()>(|link| {
                link.post("/v1/ring/applications").json(&Application { consent })
            })
            .await?;
        }
        Ok(own)
    }

    /// The account's username in lower case. The master is asked only once.
    pub(super) async fn username(self: &Arc<Self>) -> Result<String, Error> {
        if let Some(username) = self.trust.known().await?.username {
            return Ok(username);
        }
        let Profile { username, .. } = self.call(|link| link.get("/v1/me")).await?;
        let mut held = self.trust.hold().await?;
        let username = held.known.username.get_or_insert(key_of(&username)).clone();
        held.save().map(|()| username)
    }

    async fn is_new_to_a_ring_that_is_gone(self: &Arc<Self>) -> Result<bool, Error> {
        let is_new = self.trust.known().await?.device.is_some_and(|id| id != self.device.id());
        Ok(is_new && matches!(self.fetch(Replay::new(None, None, None)).await, Ok(None)))
    }

    /// `None` if another device was first.
    async fn start_ring(self: &Arc<Self>) -> Result<Option<OwnRing>, Error> {
        let (basis, (own, update)) =
            (self.trust.known().await?.ring, OwnRing::start(&self.device, self.trust.user_id)?);
        match self.call(|link| link.post("/v1/ring").json(&update)).await {
            Ok(()) => Ok(self.advance(basis.as_ref(), &own).await?.then_some(own)),
            Err(error) if matches!(error.code(), Some("ring_moved" | "device_not_approved")) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}
