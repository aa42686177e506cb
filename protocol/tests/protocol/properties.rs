//! Seeded property tests.

use std::collections::HashSet;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use wavry_protocol::binding::Opened;
use wavry_protocol::lease::UnverifiedLease;
use wavry_protocol::packet::{Header, Kind, Packet};
use wavry_protocol::*;

use crate::lease::{issuer, token};

fn config(cases: u32, seed: u64) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(seed), failure_persistence: None, ..Config::default() }
}

/// Distances from the highest number, dwelling on the edges of the window and of the ring.
fn steps(size: u16) -> impl Strategy<Value = Vec<i64>> {
    let size = i64::from(size);
    vec(
        prop_oneof![4 => -3..4_i64, 3 => -size - 2..-size + 3, 3 => -size..size, 1 => 1020..1030_i64, 1 => -3000..3000_i64],
        200,
    )
}

fn agrees_with_a_set(
    start: u64,
    steps: &[i64],
    size_at: impl Fn(usize) -> u16,
) -> Result<(), TestCaseError> {
    let (mut window, mut seen, mut highest) = (ReplayWindow::default(), HashSet::new(), 0_u64);
    // Once the window first widens past 128, the numbers that it had forgotten by then stay out.
    let mut forgotten = None;
    for (index, &step) in steps.iter().enumerate() {
        let (seq, size) = (highest.max(start).saturating_add_signed(step), size_at(index));
        forgotten = forgotten.or((size > 128).then(|| highest.saturating_sub(128)));
        let fresh = seq > forgotten.unwrap_or(0)
            && i128::from(seq) > i128::from(highest) - i128::from(size)
            && seen.insert(seq);
        prop_assert_eq!(window.accept(seq, size.try_into().unwrap()), fresh, "number {}", seq);
        highest = highest.max(seq);
        prop_assert_eq!(window.highest(), highest);
    }
    Ok(())
}

#[test]
fn the_window_agrees_with_a_set_at_every_size() {
    for size in 64..=1024 {
        let starts = prop_oneof![Just(0), any::<u64>(), Just(u64::MAX - 20_000)];
        TestRunner::new(config(3, size.into()))
            .run(&(starts, steps(size)), |(start, steps)| {
                agrees_with_a_set(start, &steps, |_| size)
            })
            .unwrap();
    }
}

proptest! {
    #![proptest_config(config(500, 1))]

    #[test]
    fn the_window_agrees_with_a_set_while_its_size_changes(steps in steps(128), sizes in vec(prop_oneof![3 => 64..=128_u16, 1 => 64..=1024_u16], 20)) {
        agrees_with_a_set(0, &steps, |index| sizes[index / 10])?;
    }

    #[test]
    fn decoding_a_datagram_never_panics(kind in 0..0x16_u8, flags in 0..5_u8, rest in vec(any::<u8>(), 0..1600)) {
        let datagram = [&[0x57, 2, kind, flags], &rest[..]].concat();
        for len in (0..datagram.len().min(150)).chain([datagram.len()]) {
            if let Ok(packet) = Packet::parse(&datagram[..len]) {
                prop_assert_eq!(&packet.header.encode(), &datagram[..20]);
            }
            prop_assert!(!TagKey::from_bytes([0; 16]).verifies(&datagram[..len]));
        }
        prop_assert!(Opened::new(&NoiseSecret::from_bytes([1; 32]), &datagram).is_err());
    }

    #[test]
    fn a_sealed_packet_parses_and_verifies(key: [u8; 16], id: [u8; 16], seq: u64, body in vec(any::<u8>(), 0..=1464)) {
        let (key, header) = (TagKey::from_bytes(key), Header::from_peer(Kind::Forward, Role::Host, SessionId::from_bytes(id)));
        let datagram = key.packet(&header, seq, &body);
        prop_assert_eq!(Packet::parse(&datagram), Ok(Packet { header, content: packet::Content::Tagged { seq, body: &body } }));
        prop_assert!(key.verifies(&datagram));
    }

    #[test]
    fn decoding_a_lease_never_panics(text in r"(v4\.public\.)?[A-Za-z0-9_.=é-]{0,200}(\.eyJraWQiOiJhIn0)?", payload in vec(any::<u8>(), 1..100)) {
        for token in [text, token(&payload, r#"{"kid":"a"}"#, "wavry-lease-v2")] {
            prop_assert!(UnverifiedLease::parse(&token).and_then(|token| token.verify(&issuer().public_key())).is_err());
        }
    }

    #[test]
    fn a_timestamp_survives_being_written(millis in prop_oneof![any::<i64>(), 0..253_402_300_799_999_i64]) {
        let time = Timestamp::from_millis(millis);
        prop_assert_eq!(time.to_string().parse(), Ok(time));
    }
}
