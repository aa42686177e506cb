//! The device ring: an account's signed log of which devices are its own.
//!
//! The master keeps the log and cannot add to it. Everyone who reads it, the master included,
//! replays it with [`Ring::start`] and [`Ring::append`].

use serde::{Deserialize, Serialize};

use crate::api::{DeviceKeys, RingChange, RingEntry, RingMark};
pub use crate::digest::Digest;
use crate::{DeviceId, NoiseKey, RingId, Signature, SigningKey, Timestamp, UserId};

/// How many devices a ring holds.
pub const MAX_MEMBERS: usize = 256;
/// How many entries a ring holds. Removals may go past it, so that a full ring is still safe.
pub const MAX_ENTRIES: u64 = 20_000;

/// Why an entry does not belong in a ring.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RingError {
    /// It was made for another state of the ring.
    #[error("it does not follow the entry before it")]
    OutOfPlace,
    /// Its author is not in the ring.
    #[error("its author is not a member")]
    NotAuthorised,
    /// Its author did not sign it.
    #[error("its signature is wrong")]
    BadSignature,
    /// The device to be added did not sign [`consent`] for this ring.
    #[error("the device did not ask to join this ring")]
    NoConsent,
    /// The device to be added, or its Noise key, is in the ring.
    #[error("the device is a member already")]
    AlreadyMember,
    /// The device to be removed is not in the ring.
    #[error("the device is not a member")]
    NotMember,
    /// It would leave the ring empty.
    #[error("the last device cannot be removed")]
    LastDevice,
    /// The ring has [`MAX_MEMBERS`] or [`MAX_ENTRIES`].
    #[error("the ring is full")]
    Full,
}

/// A device in a ring.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its keys.
    pub keys: DeviceKeys,
    /// The device that approved it, which may have left since. The first names itself.
    pub approved_by: DeviceId,
    /// When, by that device's clock.
    pub approved_at: Timestamp,
}

/// The last entry, if it was one device's removal of another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Removal {
    previous: Digest,
    author: DeviceId,
    removed: DeviceKeys,
}

/// What a verified log comes to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ring {
    id: RingId,
    user_id: UserId,
    length: u64,
    head: Digest,
    vault: Digest,
    members: Vec<Member>,
    last_removal: Option<Removal>,
}

impl Ring {
    /// Checks a log's first entry.
    pub fn start(entry: &RingEntry) -> Result<Self, RingError> {
        let (&RingChange::Start { user_id, device }, None) = (&entry.change, entry.previous) else {
            return Err(RingError::OutOfPlace);
        };
        entry.check(&device)?;
        let head = Digest::of(&entry.message());
        Ok(Self {
            id: RingId::from_digest(head.as_bytes()),
            user_id,
            length: 1,
            head,
            vault: entry.vault,
            members: vec![Member {
                keys: device,
                approved_by: entry.author,
                approved_at: entry.at,
            }],
            last_removal: None,
        })
    }

    /// Checks the next entry and applies it. On an error the ring is as it was.
    pub fn append(&mut self, entry: &RingEntry) -> Result<(), RingError> {
        let crossed = self.crossed_by(entry);
        let author = match crossed {
            Some(removed) => removed,
            None if entry.previous != Some(self.head) => return Err(RingError::OutOfPlace),
            None => self.member(entry.author).ok_or(RingError::NotAuthorised)?.keys,
        };
        entry.check(&author)?;
        self.last_removal = match entry.change {
            RingChange::Start { .. } => return Err(RingError::OutOfPlace),
            RingChange::Remove { device_id } => {
                let removed = self.remove(device_id)?;
                let can_be_crossed = crossed.is_none() && device_id != entry.author;
                can_be_crossed.then_some(Removal {
                    previous: self.head,
                    author: entry.author,
                    removed,
                })
            }
            _ if self.length >= MAX_ENTRIES => return Err(RingError::Full),
            RingChange::Add { device, consent } => {
                self.add(entry, device, &consent).map(|()| None)?
            }
            RingChange::Sync => None,
        };
        // A device that is out of the ring has no say in what the others share.
        if crossed.is_none() {
            self.vault = entry.vault;
        }
        self.head = Digest::of(&format!("{}\n{}", self.head, entry.message()));
        self.length += 1;
        Ok(())
    }

    /// Whether `entry` crosses the last: two devices removed each other at the same moment.  Both
    /// then go. A log cannot show how far apart they were; only the master limits that.
    pub fn is_crossed_by(&self, entry: &RingEntry) -> bool {
        self.crossed_by(entry).is_some()
    }

    /// The ring's fingerprint.
    pub fn id(&self) -> RingId {
        self.id
    }

    /// The account that it was started for.
    pub fn user_id(&self) -> UserId {
        self.user_id
    }

    /// How many entries it has.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// A digest of them all.
    pub fn head(&self) -> Digest {
        self.head
    }

    /// The digest of the account's sealed vault.
    pub fn vault(&self) -> Digest {
        self.vault
    }

    /// Its devices, oldest first. There is at least one.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The member with this id.
    pub fn member(&self, id: DeviceId) -> Option<&Member> {
        self.members.iter().find(|member| member.keys.id() == id)
    }

    /// The member that holds this Noise key.
    pub fn holder_of(&self, key: &NoiseKey) -> Option<&Member> {
        self.members.iter().find(|member| member.keys.noise_key == *key)
    }

    fn crossed_by(&self, entry: &RingEntry) -> Option<DeviceKeys> {
        let Removal { previous, author, removed } = self.last_removal.as_ref()?;
        let crosses = entry.previous == Some(*previous)
            && entry.author == removed.id()
            && entry.change == RingChange::Remove { device_id: *author };
        crosses.then_some(*removed)
    }

    fn add(
        &mut self,
        entry: &RingEntry,
        keys: DeviceKeys,
        signature: &Signature,
    ) -> Result<(), RingError> {
        if !keys.signing_key.verifies(consent(self.id, keys.id()).as_bytes(), signature) {
            return Err(RingError::NoConsent);
        }
        if self.holder_of(&keys.noise_key).is_some() {
            return Err(RingError::AlreadyMember);
        }
        if self.members.len() >= MAX_MEMBERS {
            return Err(RingError::Full);
        }
        self.members.push(Member { keys, approved_by: entry.author, approved_at: entry.at });
        Ok(())
    }

    fn remove(&mut self, id: DeviceId) -> Result<DeviceKeys, RingError> {
        match self.members.iter().position(|member| member.keys.id() == id) {
            None => Err(RingError::NotMember),
            Some(_) if self.members.len() == 1 => Err(RingError::LastDevice),
            Some(index) => Ok(self.members.remove(index).keys),
        }
    }
}

/// What a device signs to ask to join. It names the ring that the device was shown, so a master
/// that shows it a false one is caught when it is approved.
pub fn consent(ring: RingId, device: DeviceId) -> String {
    format!("wavry-ring-join-v1\n{ring}\n{device}")
}

impl DeviceKeys {
    /// Their fingerprint.
    pub fn id(&self) -> DeviceId {
        DeviceId::of(&self.signing_key, &self.noise_key)
    }
}

impl From<&Ring> for RingMark {
    fn from(ring: &Ring) -> Self {
        Self { ring_id: ring.id(), length: ring.length(), head: ring.head() }
    }
}

impl RingEntry {
    /// Makes the entry that follows `previous`, which is a ring's head.
    pub fn sign(
        previous: Option<Digest>,
        change: RingChange,
        vault: Digest,
        at: Timestamp,
        (author, key): (DeviceId, &SigningKey),
    ) -> Self {
        let unsigned = Signature::from_bytes([0; 64]);
        let entry = Self { previous, change, vault, author, at, signature: unsigned };
        Self { signature: key.sign(entry.message().as_bytes()), ..entry }
    }

    /// The text that its author signs.
    pub fn message(&self) -> String {
        let change = match &self.change {
            RingChange::Start { user_id, device } => {
                format!("start {user_id} {} {}", device.signing_key, device.noise_key)
            }
            RingChange::Add { device, consent } => {
                format!("add {} {} {consent}", device.signing_key, device.noise_key)
            }
            RingChange::Remove { device_id } => format!("remove {device_id}"),
            RingChange::Sync => "sync".to_owned(),
        };
        let previous = self.previous.map_or("-".to_owned(), |digest| digest.to_string());
        let (author, at, vault) = (self.author, self.at.as_millis(), self.vault);
        format!("wavry-ring-v1\n{previous}\n{author}\n{at}\n{vault}\n{change}")
    }

    fn check(&self, author: &DeviceKeys) -> Result<(), RingError> {
        let is_signed = author.id() == self.author
            && author.signing_key.verifies(self.message().as_bytes(), &self.signature);
        if is_signed { Ok(()) } else { Err(RingError::BadSignature) }
    }
}
