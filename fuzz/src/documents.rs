//! The key document, and a release's manifest.

use wavry_protocol::release::{MAX_BINARY, Release, SignedRelease, Version};
use wavry_protocol::{KeyDocument, KeyStatus, PublishedKey};

use crate::{Target, json, key, now, read};

pub(crate) const KEYS: Target =
    Target { name: "key-document", run: run_keys, samples: || vec![json(&document())] };
pub(crate) const RELEASE: Target = Target {
    name: "release",
    run: run_release,
    samples: || vec![json(&release().sign(&key(1)).unwrap())],
};

pub(crate) fn document() -> KeyDocument {
    let listed = [(2, KeyStatus::Active), (3, KeyStatus::Standby)].map(|(seed, status)| {
        let public_key = key(seed).public_key();
        PublishedKey {
            kid: public_key.kid(),
            public_key,
            valid_from: now(),
            valid_until: now(),
            status,
        }
    });
    KeyDocument::sign(7, listed.into(), &key(1))
}

fn run_keys(input: &[u8]) {
    let Some(offered) = read::<KeyDocument>(input) else { return };
    let root = key(1);
    if offered.verify(&root.public_key(), 0).is_ok() {
        assert_eq!(offered, document(), "only the sample was signed");
    }
    let message = KeyDocument::message(offered.serial, &offered.root_key, &offered.signing_keys);
    let words = message.lines().skip(3).map(|line| line.split(' ').count());
    assert!(words.eq(offered.signing_keys.iter().map(|_| 5)), "the signed text reads two ways");
    let signed = KeyDocument::sign(offered.serial, offered.signing_keys, &root);
    assert_eq!(signed.verify(&root.public_key(), 7).is_ok(), offered.serial >= 7);
}

fn release() -> Release {
    Release {
        version: "1.10.0-rc.1+build".parse().unwrap(),
        target: "x86_64-linux".into(),
        url: "wavry-relay".into(),
        size: 1000,
        sha256: "ab".repeat(32),
        min_supported: Version::new(1, 5, 0),
        upgrades_from: Version::new(1, 2, 0),
        release_notes: "Faster.".into(),
    }
}

fn run_release(input: &[u8]) {
    let key = key(1);
    let open = |json: &[u8]| {
        serde_json::from_slice::<SignedRelease>(json).ok()?.verify(&[key.public_key()]).ok()
    };
    if let Some(opened) = open(input) {
        assert_eq!(opened, release(), "only the sample was signed");
    }
    let Some(offered) = read::<Release>(input) else { return };
    let Ok(signed) = offered.clone().sign(&key) else { return };
    assert_eq!(open(&json(&signed)).as_ref(), Some(&offered));
    let running = Version::new(1, 9, 0);
    if offered.replaces(&running, "x86_64-linux") == Ok(true) {
        assert!(offered.version > running && offered.size <= MAX_BINARY);
    }
}
