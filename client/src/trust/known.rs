//! What a device has verified, and its form in `trust.json`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};
use wavry_protocol::DeviceId;
use wavry_protocol::api::RingMark;
use wavry_protocol::ring::Ring;
use wavry_service::files::{self, Stored};

use super::vault::Vault;
use crate::Error;
use crate::home::failed;

/// How many accounts' rings one folder remembers. The least recently changed makes way.
const MAX_ACCOUNTS: usize = 32;
/// Other users' devices in one folder, each ring counting as three more. With [`MAX_ACCOUNTS`]
/// full vaults, that is still a file which can be read.
const MAX_SEEN: usize = 100_000;
/// The first release could indent a stolen device's vault to more than it would read back.
const INFLATED: std::ops::RangeInclusive<u64> = (64 << 20) + 1..=256 << 20;

/// What is known of one account.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Known {
    /// The account as its user named it. The master chooses the user id, so a record that was
    /// found by that alone could be shed by a master that gave another.
    pub(super) master: String,
    pub(super) email: String,
    /// Its username in lower case, as the master first gave it.
    #[serde(default)]
    pub(crate) username: Option<String>,
    pub(crate) ring: Option<Ring>,
    /// The device that last verified it. The folder may have been given a new one since.
    pub(crate) device: Option<DeviceId>,
    /// The vault that `ring` names; empty unless this device is a member.
    pub(crate) vault: Vault,
    /// Other users' rings as last seen, by username in lower case. The vault's pins bound them.
    pub(crate) others: BTreeMap<String, Seen>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Seen {
    /// The pin that it was checked against. Under another pin it counts for nothing.
    pub(crate) pin: RingMark,
    pub(crate) ring: Ring,
}

impl Known {
    /// Another user's ring as last seen under the present pin.
    pub(crate) fn seen(&self, username: &str) -> Option<&Ring> {
        let seen = self.others.get(username)?;
        (self.vault.pins.get(username) == Some(&seen.pin)).then_some(&seen.ring)
    }

    /// The furthest that another user's ring is known to have come.
    pub(crate) fn mark_of(&self, username: &str) -> Option<RingMark> {
        self.seen(username).map(RingMark::from).or(self.vault.pins.get(username).copied())
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct TrustFile {
    #[serde(default)]
    version: u32,
    pub(super) accounts: Vec<Known>,
}

impl Stored for TrustFile {
    const VERSION: u32 = 1;
}

impl TrustFile {
    pub(super) fn read(path: &Path) -> Result<Self, Error> {
        let inflated = || {
            let file = File::open(path).ok()?;
            INFLATED.contains(&file.metadata().ok()?.len()).then_some(())?;
            serde_json::from_reader(BufReader::new(file.take(*INFLATED.end()))).ok()
        };
        match Self::load(path) {
            Ok(file) => Ok(file.unwrap_or_default()),
            Err(error) => {
                inflated().filter(|it: &Self| it.version == Self::VERSION).ok_or(failed(error))
            }
        }
    }

    pub(super) fn write(&mut self, path: &Path) -> Result<(), Error> {
        files::write_private(path, &self.encode()?).map_err(failed)
    }

    /// It is not indented, so that it is no larger than what it holds.
    pub(super) fn encode(&mut self) -> Result<Vec<u8>, Error> {
        self.version = Self::VERSION;
        self.accounts.truncate(MAX_ACCOUNTS);
        self.forget_largest_rings();
        serde_json::to_vec(self).map_err(failed)
    }

    /// A ring that is forgotten is still held to its pin.
    fn forget_largest_rings(&mut self) {
        let weight = |seen: &Seen| seen.ring.members().len() + 3;
        let mut weights: Vec<_> =
            self.accounts.iter().flat_map(|known| known.others.values().map(weight)).collect();
        weights.sort_unstable();
        let mut total = 0;
        let too_heavy = weights.into_iter().find(|weight| {
            total += weight;
            total > MAX_SEEN
        });
        for known in &mut self.accounts {
            known.others.retain(|_, seen| too_heavy.is_none_or(|least| weight(seen) < least));
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use wavry_protocol::UserId;

    use super::super::own::OwnRing;
    use super::*;
    use crate::Device;

    #[test]
    fn the_largest_rings_are_forgotten_before_the_file_is_too_large_to_read() {
        let small = OwnRing::start(&Device::generate("a"), UserId::random()).unwrap().0.ring;
        let mut large = json!(small);
        large["members"] = json!(vec![&small.members()[0]; 256]);
        let large: Ring = serde_json::from_value(large).unwrap();
        let seen = |ring: &Ring| Seen { pin: ring.into(), ring: ring.clone() };
        let mut known = Known::default();
        known.others.insert("small".into(), seen(&small));
        let mut file = TrustFile { version: 1, accounts: vec![known] };
        for (count, kept) in [(380, 381), (400, 1)] {
            file.accounts[0].others.extend((0..count).map(|n| (n.to_string(), seen(&large))));
            file.forget_largest_rings();
            assert_eq!(file.accounts[0].others.len(), kept);
        }
    }
}
