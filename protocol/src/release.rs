//! The signed manifest of a relay's release, and the rules for installing one.

use std::cmp::Ordering;

pub use semver::Version;
use serde::{Deserialize, Serialize};

use crate::{PublicKey, Signature, SigningKey};

/// The most bytes that a manifest may have.
pub const MAX_MANIFEST: u64 = 64 << 10;
/// The most bytes that a binary may have.
pub const MAX_BINARY: u64 = 256 << 20;

/// One binary, as its publisher describes it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// What the binary gives as its version.
    pub version: Version,
    /// The machines that it runs on, such as `x86_64-linux`.
    pub target: String,
    /// Where it is; may be relative to the manifest.
    pub url: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its SHA-256, in hexadecimal.
    pub sha256: String,
    /// The oldest release that the publisher still supports.
    pub min_supported: Version,
    /// The oldest release that may install this one by itself.
    pub upgrades_from: Version,
    /// What has changed, for operators.
    pub release_notes: String,
}

/// A manifest. Its release can be read only by checking its signature.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignedRelease {
    #[serde(flatten)]
    release: Release,
    signature: Signature,
}

/// Why a release is not installed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReleaseError {
    /// No trusted key signed these fields.
    #[error("the manifest's signature is not the release key's")]
    BadSignature,
    /// The fields are out of range, or contradict each other.
    #[error("the release is malformed: {0}")]
    Malformed(&'static str),
    /// It is for another kind of machine.
    #[error("the release is for {offered:?}, and this machine is {running}")]
    OtherTarget {
        /// The release's target.
        offered: String,
        /// This machine's.
        running: String,
    },
    /// It is older than what runs.
    #[error("release {0} is older than the running one, and a relay never downgrades")]
    Downgrade(Version),
    /// What runs is too old to install it.
    #[error("only {0} or later can install the release by itself; install it by hand")]
    TooFarBehind(Version),
}

impl SignedRelease {
    /// The release, if one of `keys` signed it.
    pub fn verify(self, keys: &[PublicKey]) -> Result<Release, ReleaseError> {
        let message = self.release.message();
        if !keys.iter().any(|key| key.verifies(message.as_bytes(), &self.signature)) {
            return Err(ReleaseError::BadSignature);
        }
        self.release.check().map(|()| self.release)
    }
}

impl Release {
    /// Makes the manifest.
    pub fn sign(self, key: &SigningKey) -> Result<SignedRelease, ReleaseError> {
        self.check()?;
        Ok(SignedRelease { signature: key.sign(self.message().as_bytes()), release: self })
    }

    /// Whether a relay at `running` on `target` should install it; false if it is that release.
    pub fn replaces(&self, running: &Version, target: &str) -> Result<bool, ReleaseError> {
        if self.target != target {
            let (offered, running) = (self.target.clone(), target.to_owned());
            return Err(ReleaseError::OtherTarget { offered, running });
        }
        match self.version.cmp_precedence(running) {
            Ordering::Less => Err(ReleaseError::Downgrade(self.version.clone())),
            Ordering::Equal => Ok(false),
            Ordering::Greater if running.cmp_precedence(&self.upgrades_from).is_lt() => {
                Err(ReleaseError::TooFarBehind(self.upgrades_from.clone()))
            }
            Ordering::Greater => Ok(true),
        }
    }

    /// Whether the publisher still supports `running`.
    pub fn supports(&self, running: &Version) -> bool {
        running.cmp_precedence(&self.min_supported).is_ge()
    }

    fn check(&self) -> Result<(), ReleaseError> {
        let is_hex = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        let fault = if !(1..=MAX_BINARY).contains(&self.size) {
            "its binary must have from 1 byte to 256 MiB"
        } else if self.sha256.len() != 64 || !self.sha256.bytes().all(is_hex) {
            "sha256 must be 64 lower-case hexadecimal digits"
        } else if !self.supports(&self.version)
            || self.upgrades_from.cmp_precedence(&self.version).is_gt()
        {
            "min_supported and upgrades_from cannot be later than its version"
        } else {
            return Ok(());
        };
        Err(ReleaseError::Malformed(fault))
    }

    /// Each field has its length before it, so that no text can move from one to the next.
    fn message(&self) -> String {
        let Self {
            version,
            target,
            url,
            size,
            sha256,
            min_supported,
            upgrades_from,
            release_notes,
        } = self;
        let fields: [&dyn ToString; 8] =
            [version, target, url, size, sha256, min_supported, upgrades_from, release_notes];
        let lines = fields.map(ToString::to_string).map(|text| format!("{}:{text}\n", text.len()));
        format!("wavry-relay-release-v1\n{}", lines.concat())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn release() -> Release {
        Release {
            version: Version::new(1, 10, 0),
            target: "x86_64-linux".into(),
            url: "wavry-relay".into(),
            size: 1,
            sha256: "ab".repeat(32),
            min_supported: Version::new(1, 5, 0),
            upgrades_from: Version::new(1, 2, 0),
            release_notes: "Faster.".into(),
        }
    }

    #[test]
    fn the_signature_covers_every_field() {
        let key = SigningKey::generate();
        let keys = [SigningKey::generate().public_key(), key.public_key()];
        let verify =
            |json: Value, keys| serde_json::from_value::<SignedRelease>(json).unwrap().verify(keys);
        let manifest = json!(release().sign(&key).unwrap());
        assert_eq!(verify(manifest.clone(), &keys), Ok(release()));
        assert_eq!(verify(manifest.clone(), &keys[..1]), Err(ReleaseError::BadSignature));
        for field in json!(release()).as_object().unwrap().keys() {
            let mut changed = manifest.clone();
            changed[field] = if field == "size" { json!(2) } else { json!("1.9.0") };
            assert_eq!(verify(changed, &keys), Err(ReleaseError::BadSignature), "{field}");
        }
    }

    #[test]
    fn only_a_newer_release_for_this_machine_and_within_reach_is_installed() {
        let replaces =
            |running: &str| release().replaces(&running.parse().unwrap(), "x86_64-linux");
        for older in ["1.2.0", "1.9.0", "1.10.0-rc.1"] {
            assert_eq!(replaces(older), Ok(true));
        }
        assert_eq!(replaces("1.10.0+local"), Ok(false));
        assert!(matches!(replaces("1.10.1"), Err(ReleaseError::Downgrade(_))));
        assert!(matches!(replaces("1.1.9"), Err(ReleaseError::TooFarBehind(_))));
        assert!(release().replaces(&Version::new(1, 9, 0), "aarch64-linux").is_err());
    }

    #[test]
    fn a_release_out_of_bounds_is_refused_even_if_signed() {
        let key = SigningKey::generate();
        for release in [
            Release { size: MAX_BINARY + 1, ..release() },
            Release { sha256: "ab".into(), ..release() },
            Release { min_supported: Version::new(2, 0, 0), ..release() },
        ] {
            let signature = key.sign(release.message().as_bytes());
            let verdict = SignedRelease { release, signature }.verify(&[key.public_key()]);
            assert!(matches!(verdict, Err(ReleaseError::Malformed(_))));
        }
    }
}
