//! The rules of a device ring.

use wavry_protocol::api::{DeviceKeys, RingChange, RingEntry};
use wavry_protocol::ring::{self, Digest, MAX_MEMBERS, Ring, RingError};
use wavry_protocol::{NoiseKey, SigningKey, Timestamp, UserId};

struct Device(SigningKey, DeviceKeys);

impl Device {
    fn new(number: u16) -> Self {
        let mut seed = [1; 32];
        seed[..2].copy_from_slice(&number.to_be_bytes());
        let key = SigningKey::from_bytes(seed).unwrap();
        let keys =
            DeviceKeys { signing_key: key.public_key(), noise_key: NoiseKey::from_bytes(seed) };
        Self(key, keys)
    }

    fn sign(&self, previous: Option<Digest>, change: RingChange) -> RingEntry {
        let vault = Digest::of(&self.1.id().to_string());
        RingEntry::sign(
            previous,
            change,
            vault,
            Timestamp::from_millis(1000),
            (self.1.id(), &self.0),
        )
    }

    fn first(&self) -> RingEntry {
        self.sign(None, RingChange::Start { user_id: UserId::from_bytes([7; 16]), device: self.1 })
    }

    fn joining(&self, ring: &Ring) -> RingChange {
        let consent = self.0.sign(ring::consent(ring.id(), self.1.id()).as_bytes());
        RingChange::Add { device: self.1, consent }
    }

    fn adds(&self, ring: &Ring, other: &Self) -> RingEntry {
        self.sign(Some(ring.head()), other.joining(ring))
    }

    fn removes(&self, ring: &Ring, other: &Self) -> RingEntry {
        self.sign(Some(ring.head()), RingChange::Remove { device_id: other.1.id() })
    }
}

fn ring_of<const N: usize>() -> (Ring, [Device; N]) {
    let devices: [_; N] = std::array::from_fn(|n| Device::new(n as u16));
    let mut ring = Ring::start(&devices[0].first()).unwrap();
    devices[1..].iter().for_each(|device| ring.append(&devices[0].adds(&ring, device)).unwrap());
    (ring, devices)
}

#[track_caller]
fn refuses(ring: &Ring, entry: &RingEntry, error: RingError) {
    let mut tried = ring.clone();
    assert_eq!((tried.append(entry), &tried), (Err(error), ring));
}

#[test]
fn only_a_member_adds_and_only_a_device_that_asked_for_this_ring() {
    let ((ring, [a, b]), stranger) = (ring_of(), Device::new(99));
    refuses(&ring, &stranger.adds(&ring, &stranger), RingError::NotAuthorised);
    let posing = RingEntry { author: a.1.id(), ..stranger.adds(&ring, &stranger) };
    refuses(&ring, &posing, RingError::BadSignature);
    let elsewhere = stranger.joining(&Ring::start(&b.first()).unwrap());
    refuses(&ring, &a.sign(Some(ring.head()), elsewhere), RingError::NoConsent);
    refuses(&ring, &a.adds(&ring, &b), RingError::AlreadyMember);
    refuses(
        &ring,
        &RingEntry { previous: Some(ring.head()), ..a.first() },
        RingError::BadSignature,
    );
    refuses(&ring, &a.sign(Some(ring.head()), a.first().change), RingError::OutOfPlace);
    assert_eq!(Ring::start(&stranger.sign(None, a.first().change)), Err(RingError::BadSignature));
    assert_eq!(Ring::start(&a.adds(&ring, &stranger)), Err(RingError::OutOfPlace));
}

#[test]
fn no_field_of_an_entry_can_be_changed_and_none_can_be_replayed() {
    let (mut ring, [a, b, c]) = ring_of();
    let entry = a.removes(&ring, &b);
    for changed in [
        RingEntry { change: RingChange::Remove { device_id: c.1.id() }, ..entry.clone() },
        RingEntry { vault: Digest::of("another"), ..entry.clone() },
        RingEntry { author: c.1.id(), ..entry.clone() },
        RingEntry { at: Timestamp::from_millis(1001), ..entry.clone() },
    ] {
        refuses(&ring, &changed, RingError::BadSignature);
    }
    ring.append(&entry).unwrap();
    refuses(&ring, &entry, RingError::OutOfPlace);
    refuses(&ring, &b.adds(&ring, &b), RingError::NotAuthorised);
    refuses(&ring, &a.removes(&ring, &b), RingError::NotMember);
}

#[test]
fn a_device_may_remove_itself_unless_it_is_the_last() {
    let (mut ring, [a, b]) = ring_of();
    ring.append(&a.removes(&ring, &a)).unwrap();
    assert!(ring.member(a.1.id()).is_none() && ring.holder_of(&a.1.noise_key).is_none());
    refuses(&ring, &b.removes(&ring, &b), RingError::LastDevice);
}

#[test]
fn two_devices_that_remove_each_other_both_go_unless_none_would_be_left() {
    let (mut ring, [a, b, c]) = ring_of();
    let (first, second, other) = (a.removes(&ring, &b), b.removes(&ring, &a), b.removes(&ring, &c));
    let by_bystander = c.removes(&ring, &a);
    ring.append(&first).unwrap();
    refuses(&ring, &other, RingError::OutOfPlace);
    refuses(&ring, &by_bystander, RingError::OutOfPlace);
    refuses(&ring, &b.removes(&ring, &a), RingError::NotAuthorised);
    refuses(
        &ring,
        &RingEntry { signature: first.signature, ..second.clone() },
        RingError::BadSignature,
    );
    let mut later = ring.clone();
    later.append(&a.sign(Some(ring.head()), RingChange::Sync)).unwrap();
    refuses(&later, &second, RingError::OutOfPlace);

    ring.append(&second).unwrap();
    assert_eq!((ring.members().len(), ring.members()[0].keys, ring.vault()), (1, c.1, first.vault));

    let (mut pair, [a, b]) = ring_of();
    let second = b.removes(&pair, &a);
    pair.append(&a.removes(&pair, &b)).unwrap();
    refuses(&pair, &second, RingError::LastDevice);
}

#[test]
fn a_full_ring_takes_only_removals() {
    let ((ring, [a, b, ..]), extra) = (ring_of::<MAX_MEMBERS>(), Device::new(999));
    refuses(&ring, &a.adds(&ring, &extra), RingError::Full);
    let mut state = serde_json::to_value(&ring).unwrap();
    state["length"] = ring::MAX_ENTRIES.into();
    let mut ring: Ring = serde_json::from_value(state).unwrap();
    refuses(&ring, &a.sign(Some(ring.head()), RingChange::Sync), RingError::Full);
    ring.append(&a.removes(&ring, &b)).unwrap();
}

#[test]
fn the_signed_text_is_as_documented() {
    let ((ring, [a]), id) = (ring_of(), Device::new(0).1.id());
    let (head, vault) = (ring.head(), Digest::of(&id.to_string()));
    let expected = format!("wavry-ring-v1\n{head}\n{id}\n1000\n{vault}\nremove {id}");
    assert_eq!(a.removes(&ring, &a).message(), expected);
    assert_eq!(head, Digest::of(&a.first().message()));
    assert_eq!(ring.id().to_string(), hex::encode(&head.as_bytes()[..16]));
}
