//! Listing an account's devices, and deciding which are in its ring.

use std::sync::{Mutex, PoisonError};

use serde::Serialize;
use wavry_protocol::api::{
    Confirmation, CrossedRemoval, DeviceList, ListedDevice, RingChange, RingMark, RingUpdate,
};
use wavry_protocol::ring::{Member, Ring, RingError};
use wavry_protocol::{DeviceId, RingId, Timestamp};

use crate::trust::{Expected, OwnRing, Replay, Vault};
use crate::{Client, Distrust, Error};

/// An account's devices.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Devices {
    /// The fingerprint of their ring's first entry.
    pub ring_id: RingId,
    /// Where the ring stands, for people to compare. In JSON it is text.
    #[serde(serialize_with = "as_text")]
    pub mark: RingMark,
    /// The ring's members, oldest first, then those that wait for approval.
    pub devices: Vec<DeviceInfo>,
}

fn as_text<S: serde::Serializer>(mark: &RingMark, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(mark)
}

/// One of an account's devices.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The fingerprint of its keys.
    pub device_id: DeviceId,
    /// What it calls itself, by the master's word.
    pub name: Option<String>,
    /// The member that let it into the ring; `None` while it waits.
    pub approved_by: Option<DeviceId>,
    /// When it last logged in, by the master's word.
    pub last_login_at: Option<Timestamp>,
}

/// What came of removing a device.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Removal {
    /// The members that it had approved, which stay.
    pub approved_by_it: Vec<DeviceId>,
    /// All the members that are left. It may have let some in by way of others that have gone.
    pub remaining: Vec<DeviceId>,
    /// Whether it had just removed this device, which is then out as well.
    pub crossed: bool,
}

impl Client {
    /// Checks that this device is in its account's ring. If the account has none, it starts one;
    /// if it is outside, it applies to join, and fails with [`Distrust::NotApproved`].
    pub async fn check_approval(&self) -> Result<RingId, Error> {
        Ok(self.account.sync_as_member().await?.ring.id())
    }

    /// The account's devices. Who is a member comes from the verified ring.
    pub async fn devices(&self) -> Result<Devices, Error> {
        let (ring, listed) = (self.account.enrol().await?.ring, self.listed().await?);
        let describe = |device_id, approved_by| {
            let listed = listed.iter().find(|listed| listed.keys.id() == device_id);
            let (name, last_login_at) =
                listed.map(|it| (it.name.clone(), it.last_login_at)).unzip();
            DeviceInfo { device_id, name, approved_by, last_login_at }
        };
        let members = ring.members().iter().map(|it| describe(it.keys.id(), Some(it.approved_by)));
        let waiting = listed.iter().map(|it| it.keys.id()).filter(|&id| ring.member(id).is_none());
        Ok(Devices {
            ring_id: ring.id(),
            mark: (&ring).into(),
            devices: members.chain(waiting.map(|id| describe(id, None))).collect(),
        })
    }

    /// The ring that this device has pinned, without asking the master.
    pub async fn pinned_ring(&self) -> Result<Option<RingId>, Error> {
        Ok(self.account.trust.known().await?.ring.as_ref().map(Ring::id))
    }

    /// Lets a device that has logged in into the ring. Take `id` from that device itself: it is the
    /// fingerprint of its keys, so the master cannot put others in their place.
    pub async fn approve_device(&self, id: DeviceId) -> Result<(), Error> {
        let applicant = self.listed().await?.into_iter().find(|listed| listed.keys.id() == id);
        let add = |own: &mut OwnRing| match &applicant {
            _ if own.ring.member(id).is_some() => Ok(None),
            &Some(ListedDevice { keys, consent: Some(consent), .. }) => {
                Ok(Some(RingChange::Add { device: keys, consent }))
            }
            _ => Err(Error::UnknownDevice),
        };
        match self.account.change(add).await {
            Err(Error::Ring(RingError::NoConsent)) => Err(Distrust::MisledDevice.into()),
            outcome => outcome.map(drop),
        }
    }

    /// Takes a device out of the ring for good, or turns away one that waits. Its logins and
    /// sessions end, and it can read nothing that the account syncs from now on.
    pub async fn remove_device(&self, id: DeviceId) -> Result<Removal, Error> {
        let known = self.account.trust.known().await?;
        // The last state in which the device was a member.
        let basis = Mutex::new(None);
        let remove = |own: &mut OwnRing| {
            let is_member = own.ring.member(id).is_some();
            if is_member {
                *basis.lock().unwrap_or_else(PoisonError::into_inner) = Some(own.clone());
            }
            Ok(if is_member { Some(RingChange::Remove { device_id: id }) } else { own.barrier() })
        };
        let outcome = self.account.change(remove).await;
        let basis = basis.into_inner().unwrap_or_else(PoisonError::into_inner);
        let (own, crossed) = match outcome {
            Err(error) if means_removed(&error) => {
                let own =
                    basis.clone().or(known.ring.map(|ring| OwnRing { ring, vault: known.vault }));
                let Some(own) = own else { return Err(error) };
                (self.counter_remove(own, id).await.map_err(|_| error)?, true)
            }
            Err(error) if error.code() == Some("step_up_required") => return Err(error),
            // A member can keep the barrier out, but not a waiting device in.
            outcome if basis.is_none() => {
                let dismissed =
                    self.call::<()>(|link| link.delete(&format!("/v1/devices/{id}"))).await;
                (outcome.and_then(|own| dismissed.map(|()| own))?, false)
            }
            outcome => (outcome?, false),
        };
        let approved = |member: &Member| (member.approved_by == id).then(|| member.keys.id());
        Ok(Removal {
            approved_by_it: own.ring.members().iter().filter_map(approved).collect(),
            remaining: own.ring.members().iter().map(|member| member.keys.id()).collect(),
            crossed,
        })
    }

    /// Trusts the account's ring as the master now serves it, in place of the one pinned: after a
    /// recovery, or after the master was restored from a backup. `ring` must be its id, or the old
    /// one's if the master has none, in which case this device starts one.
    ///
    /// An id fits every fork of a ring, so prefer [`Client::accept_mark`].
    pub async fn accept_ring(&self, ring: RingId) -> Result<(), Error> {
        self.accept(Expected::Id(ring)).await
    }

    /// As [`Client::accept_ring`], but only a ring that has passed through `mark`, which is another
    /// device's [`Devices::mark`].
    pub async fn accept_mark(&self, mark: RingMark) -> Result<(), Error> {
        // If that only extends what is known, nothing that was seen of other users is given up.
        let basis = self.account.trust.known().await?.ring;
        let replay = Replay::through(None, Some(mark), basis.as_ref().map(RingMark::from));
        if let Ok(Some(own)) = self.account.fetch_own(replay, Vault::default()).await
            && self.account.advance(basis.as_ref(), &own).await?
        {
            return self.account.enrol().await.map(drop);
        }
        self.accept(Expected::Mark(mark)).await
    }

    async fn accept(&self, expected: Expected) -> Result<(), Error> {
        let (ring, replay) = (expected.id(), Replay::through(None, expected.mark(), None));
        match self.account.fetch_own(replay, Vault::default()).await? {
            Some(own) if own.ring.id() == ring => self.account.start_afresh(own).await?,
            // The old pin stays until there is a new one, or the master could offer its own.
            None if expected.mark().is_none() && self.pinned_ring().await? == Some(ring) => {
                self.restart_ring(async |update| {
                    self.call(|link| link.post("/v1/ring").json(&update)).await
                })
                .await?;
            }
            _ => return Err(Distrust::UnexpectedRing.into()),
        }
        self.account.enrol().await.map(drop)
    }

    /// Deletes the account for good, with this device's login and all that it had pinned.
    pub async fn delete_account(self, confirmation: &Confirmation) -> Result<(), Error> {
        self.post_or_delete(["/v1/me/delete", "/v1/me"], confirmation).await?;
        self.account.trust.forget().await?;
        self.logout().await
    }

    /// Starts a ring of this device alone, which `submit` must get the master to take.
    pub(crate) async fn restart_ring(
        &self,
        submit: impl AsyncFnOnce(RingUpdate) -> Result<(), Error>,
    ) -> Result<RingId, Error> {
        let (own, update) = OwnRing::start(self.device(), self.account.trust.user_id)?;
        submit(update).await?;
        let id = own.ring.id();
        self.account.start_afresh(own).await.map(|()| id)
    }

    /// For when this device has been removed, perhaps just now by `id`.
    async fn counter_remove(&self, mut own: OwnRing, id: DeviceId) -> Result<OwnRing, Error> {
        let RingUpdate { entry, .. } =
            own.extend(self.device(), RingChange::Remove { device_id: id })?;
        let request = CrossedRemoval { user_id: own.ring.user_id(), entry };
        self.account.link.post("/v1/ring/crossed").json(&request).send::<()>().await?;
        // If the master only pretends, this device must still not trust the other again.
        self.account.store(self.account.trust.hold().await?, own.clone()).map(|()| own)
    }

    async fn listed(&self) -> Result<Vec<ListedDevice>, Error> {
        self.call(|link| link.get("/v1/devices")).await.map(|DeviceList { devices }| devices)
    }
}

/// What a device meets when it has been removed, depending on how far its request had got.
fn means_removed(error: &Error) -> bool {
    matches!(error, Error::NotLoggedIn | Error::Distrust(Distrust::NotApproved(_)))
        || matches!(error.code(), Some("device_revoked" | "device_not_approved"))
}
