//! The account's own ring, and making its next entry.

use wavry_protocol::UserId;
use wavry_protocol::api::{MAX_VAULT, RingChange, RingEntry, RingUpdate};
use wavry_protocol::ring::{Digest, MAX_ENTRIES, Ring, RingError};
use wavry_service::wall_clock;

use super::vault::Vault;
use crate::{Device, Error};

/// A removal cuts the vault down to this, so that one which a thief has filled has room again.
const MAX_AFTER_REMOVAL: usize = 768 << 10;

/// The account's ring and vault, as far as this device has verified them.
#[derive(Clone)]
pub(crate) struct OwnRing {
    pub(crate) ring: Ring,
    pub(crate) vault: Vault,
}

impl OwnRing {
    /// A ring of `device` alone, and the entry that starts it.
    pub(crate) fn start(device: &Device, user_id: UserId) -> Result<(Self, RingUpdate), Error> {
        let vault = Vault::default();
        let sealed = vault.seal([device.keys().noise_key].into_iter()).ok_or(FULL)?;
        let change = RingChange::Start { user_id, device: device.keys() };
        let entry =
            RingEntry::sign(None, change, Digest::of(&sealed), wall_clock(), device.author());
        let ring = Ring::start(&entry).map_err(Error::Ring)?;
        Ok((Self { ring, vault }, RingUpdate { entry, vault: sealed }))
    }

    /// An entry that changes nothing, after which none that the master has withheld can follow.
    /// A full ring needs none, since nobody can have given access after it.
    pub(crate) fn barrier(&self) -> Option<RingChange> {
        (self.ring.length() < MAX_ENTRIES).then_some(RingChange::Sync)
    }

    /// Makes `change`, with the vault as it now stands sealed for those who are members after it.
    /// Nothing in the vault can make a removal fail.
    pub(crate) fn extend(
        &mut self,
        device: &Device,
        change: RingChange,
    ) -> Result<RingUpdate, Error> {
        let (previous, at) = (Some(self.ring.head()), wall_clock());
        let sign = |vault| RingEntry::sign(previous, change.clone(), vault, at, device.author());
        let mut trial = self.ring.clone();
        trial.append(&sign(self.ring.vault())).map_err(Error::Ring)?;
        let is_removal = matches!(change, RingChange::Remove { .. });
        let most = if is_removal { MAX_AFTER_REMOVAL } else { MAX_VAULT };
        let sealed = loop {
            let members = trial.members().iter().map(|member| member.keys.noise_key);
            match self.vault.seal(members).filter(|sealed| sealed.len() <= most) {
                Some(sealed) => break sealed,
                None if is_removal && self.vault.shed() => {}
                None => return Err(FULL),
            }
        };
        let entry = sign(Digest::of(&sealed));
        self.ring.append(&entry).map_err(Error::Ring)?;
        Ok(RingUpdate { entry, vault: sealed })
    }
}

const FULL: Error = Error::Ring(RingError::Full);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_takes_a_barrier_until_it_is_full_and_then_needs_none() {
        let device = Device::generate("desk");
        let (mut own, _) = OwnRing::start(&device, UserId::random()).unwrap();
        let mut state = serde_json::to_value(&own.ring).unwrap();
        state["length"] = (MAX_ENTRIES - 1).into();
        own.ring = serde_json::from_value(state).unwrap();
        own.extend(&device, own.barrier().unwrap()).unwrap();
        assert!(own.barrier().is_none());
    }
}
