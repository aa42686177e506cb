//! An account's pins and shares, and their sealing for its devices.
//!
//! Every change is sealed under a new key, which is wrapped for the members of that moment alone.
//! So a device that has left the ring can read nothing later, whoever removed it.

use std::collections::{BTreeMap, BTreeSet};

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use snow::Builder;
use wavry_protocol::api::RingMark;
use wavry_protocol::{NoiseKey, NoiseSecret, random_bytes};
use zeroize::Zeroizing;

use super::extensions::{Extensions, Fields};

const VERSION: u32 = 1;
/// Noise's one-way pattern: encryption to a known key.
const WRAPPING: &str = "Noise_N_25519_ChaChaPoly_BLAKE2s";
const PROLOGUE: &[u8] = b"wavry-vault-v1";
/// Each key seals one message.
const NONCE: [u8; 12] = [0; 12];

/// Any member can write one, so nothing in it may keep a device from writing the next.
#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Vault {
    /// Other users' rings as they were when pinned, by username in lower case.
    pub(crate) pins: BTreeMap<String, RingMark>,
    /// For each host's name, the usernames that it is shared with; all in lower case.
    pub(crate) shares: BTreeMap<String, BTreeSet<String>>,
    #[serde(flatten)]
    extensions: Extensions,
}

impl<'de> Deserialize<'de> for Vault {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut fields = Fields::deserialize(deserializer)?;
        let mut take = |name| fields.remove(name).ok_or(D::Error::missing_field(name));
        Ok(Self {
            pins: serde_json::from_str(take("pins")?.get()).map_err(D::Error::custom)?,
            shares: serde_json::from_str(take("shares")?.get()).map_err(D::Error::custom)?,
            extensions: Extensions::from(fields),
        })
    }
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    version: u32,
    /// The key, wrapped for each member, by its Noise key.
    keys: BTreeMap<String, String>,
    content: String,
}

impl Vault {
    pub(crate) fn is_shared(&self, host: &str, username: &str) -> bool {
        self.shares.get(host).is_some_and(|users| users.contains(username))
    }

    pub(crate) fn without_shares(self) -> Self {
        Self { shares: BTreeMap::new(), ..self }
    }

    /// Empties its largest part, and says whether there was anything to lose.
    pub(super) fn shed(&mut self) -> bool {
        let (pins, shares, extensions) =
            (size(&self.pins), size(&self.shares), size(&self.extensions));
        let largest = pins.max(shares).max(extensions);
        match largest {
            _ if largest == shares => self.shares.clear(),
            _ if largest == pins => self.pins.clear(),
            _ => self.extensions = Extensions::default(),
        }
        largest > "{}".len()
    }

    pub(super) fn seal(&self, members: impl Iterator<Item = NoiseKey>) -> Option<String> {
        seal(&serde_json::to_vec(self).ok()?, members)
    }

    /// It says nothing of who sealed it: the ring's entry does that.
    pub(crate) fn open(sealed: &str, secret: &NoiseSecret) -> Option<Self> {
        let sealed =
            serde_json::from_str::<Sealed>(sealed).ok().filter(|it| it.version == VERSION)?;
        let wrapped = BASE64.decode(sealed.keys.get(&secret.public_key().to_string())?).ok()?;
        let mut noise =
            wrapping()?.local_private_key(secret.expose()).ok()?.build_responder().ok()?;
        let mut key = Zeroizing::new([0; 80]);
        let len = noise.read_message(&wrapped, &mut *key).ok()?;
        let cipher = Aes256Gcm::new_from_slice(&key[..len]).ok()?;
        let content = cipher.decrypt(&NONCE.into(), &*BASE64.decode(sealed.content).ok()?).ok()?;
        serde_json::from_slice(&content).ok()
    }
}

pub(super) fn seal(content: &[u8], members: impl Iterator<Item = NoiseKey>) -> Option<String> {
    let key = Zeroizing::new(random_bytes::<32>());
    let content = Aes256Gcm::new(&(*key).into()).encrypt(&NONCE.into(), content).ok()?;
    let wrap = |member: NoiseKey| {
        let mut noise =
            wrapping()?.remote_public_key(member.as_bytes()).ok()?.build_initiator().ok()?;
        let mut wrapped = [0; 80];
        noise.write_message(&*key, &mut wrapped).ok()?;
        Some((member.to_string(), BASE64.encode(wrapped)))
    };
    // A member whose key is unusable goes without.
    let keys = members.filter_map(wrap).collect();
    serde_json::to_string(&Sealed { version: VERSION, keys, content: BASE64.encode(content) }).ok()
}

/// The form in which the vault has names, and the master compares them.
pub(crate) fn key_of(name: &str) -> String {
    name.trim().to_lowercase()
}

fn size(part: &impl Serialize) -> usize {
    serde_json::to_vec(part).map_or(0, |json| json.len())
}

fn wrapping<'a>() -> Option<Builder<'a>> {
    Builder::new(WRAPPING.parse().ok()?).prologue(PROLOGUE).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vault_opens_only_for_those_it_was_sealed_for_and_keeps_what_it_does_not_know() {
        let [member, removed] = [(); 2].map(|()| NoiseSecret::generate());
        let text = r#"{"pins":{},"shares":{"desk":["bob"]},"later":[1e15]}"#;
        let vault: Vault = serde_json::from_str(text).unwrap();
        let before =
            vault.seal([&member, &removed].into_iter().map(NoiseSecret::public_key)).unwrap();
        let after = vault.seal([member.public_key()].into_iter()).unwrap();
        for (sealed, key) in [(&before, &removed), (&after, &member)] {
            assert_eq!(serde_json::to_string(&Vault::open(sealed, key).unwrap()).unwrap(), text);
        }
        assert!(Vault::open(&after, &removed).is_none());

        // Nor does the key that it held open the new content.
        let [before, after] =
            [before, after].map(|it| serde_json::from_str::<Sealed>(&it).unwrap());
        let spliced = serde_json::to_string(&Sealed { keys: before.keys, ..after }).unwrap();
        assert!(Vault::open(&spliced, &removed).is_none());
    }
}
