//! A ring's log, one entry on each line.

use std::collections::HashSet;
use std::sync::LazyLock;

use wavry_protocol::api::{DeviceKeys, RingChange, RingEntry};
use wavry_protocol::ring::{Digest, Ring, consent};
use wavry_protocol::{NoiseKey, SigningKey, UserId};

use crate::{Target, json, key, now, read};

pub(crate) const TARGET: Target = Target { name: "ring", run, samples };

static DEVICES: LazyLock<[(DeviceKeys, SigningKey); 3]> = LazyLock::new(|| {
    [1, 2, 3].map(|seed| {
        let noise_key = NoiseKey::from_bytes([seed; 32]);
        (DeviceKeys { signing_key: key(seed).public_key(), noise_key }, key(seed))
    })
});

fn samples() -> Vec<Vec<u8>> {
    let sign = |previous, change, author: usize| {
        let (keys, key) = &DEVICES[author];
        RingEntry::sign(previous, change, Digest::of(""), now(), (keys.id(), key))
    };
    let start = RingChange::Start { user_id: UserId::from_bytes([5; 16]), device: DEVICES[0].0 };
    let mut log = vec![sign(None, start, 0)];
    let mut ring = Ring::start(&log[0]).unwrap();
    let add = |(keys, key): &(DeviceKeys, SigningKey)| RingChange::Add {
        device: *keys,
        consent: key.sign(consent(ring.id(), keys.id()).as_bytes()),
    };
    let remove = |device: usize| RingChange::Remove { device_id: DEVICES[device].0.id() };
    for (change, author) in
        [(add(&DEVICES[1]), 0), (add(&DEVICES[2]), 1), (RingChange::Sync, 2), (remove(1), 0)]
    {
        log.push(sign(Some(ring.head()), change, author));
        ring.append(&log[log.len() - 1]).unwrap();
    }
    log.push(sign(log[4].previous, remove(0), 1));
    vec![log.iter().map(json).collect::<Vec<_>>().join(&b'\n')]
}

fn run(input: &[u8]) {
    let log: Vec<RingEntry> = input.split(|&byte| byte == b'\n').filter_map(read).collect();
    let Some(Ok(mut ring)) = log.first().map(Ring::start) else { return };
    let mut heads = vec![ring.head()];
    for entry in &log[1..] {
        append(&mut ring, entry);
        // Then as its author would sign it, for the present head or to cross the last entry.
        let Some((keys, key)) = DEVICES.iter().find(|(keys, _)| keys.id() == entry.author) else {
            continue;
        };
        let previous = heads.iter().rev().nth(entry.at.as_millis() as usize % 2).copied();
        if heads.last() == Some(&ring.head()) {
            let RingEntry { change, vault, at, .. } = entry.clone();
            append(&mut ring, &RingEntry::sign(previous, change, vault, at, (keys.id(), key)));
        }
        heads.push(ring.head());
    }
    assert_eq!(read(&json(&ring)), Some(ring));
}

fn append(ring: &mut Ring, entry: &RingEntry) {
    let before = ring.clone();
    if ring.append(entry).is_err() {
        return assert_eq!(*ring, before);
    }
    let is_removal = ring.members().len() < before.members().len();
    assert!(before.member(entry.author).is_some() || is_removal && ring.vault() == before.vault());
    let keys: HashSet<_> = ring.members().iter().map(|member| member.keys.noise_key).collect();
    assert!(!keys.is_empty() && keys.len() == ring.members().len());
    assert!(ring.append(entry).is_err(), "an entry was taken twice");
}
