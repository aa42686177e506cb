//! Choosing the better of a direct path and the relay.

use std::collections::BTreeSet;
use std::time::Duration;

use wavry_client::Options;
use wavry_protocol::Role;

use crate::network::*;
use crate::paths::{are_direct, willing};
use crate::{millis, secs};

/// The host sends 250 datagrams of 1,300 bytes a second. Returns how often its path changed.
fn changes_in(network: &mut Network, time: Duration) -> usize {
    let mut paths = vec![are_direct(network)[1]];
    for _ in 0..time.as_millis() / 20 {
        for _ in 0..5 {
            network.send(Role::Host, 1300);
            network.run(millis(4));
        }
        paths.push(are_direct(network)[1]);
        network.capture.iter_mut().rev().take(20).for_each(|packet| *packet = Vec::new());
    }
    paths.dedup();
    paths.len() - 1
}

fn direct(seed: u64, conditions: Conditions) -> Network {
    let mut network = willing(seed, conditions);
    changes_in(&mut network, secs(4));
    assert_eq!(are_direct(&network), [true; 2]);
    network
}

fn losing(share: f64, longer_than: usize) -> Impairment {
    let mut rng = fastrand::Rng::with_seed(5);
    Box::new(move |_, len| (len <= longer_than || rng.f64() >= share).then_some(Duration::ZERO))
}

/// Passes a byte in each `per_byte`, with a bucket that takes `depth` to fill, and drops the rest.
fn policer(per_byte: Duration, depth: Duration) -> Impairment {
    let mut full_at = Duration::ZERO;
    Box::new(move |now, len| {
        let after = full_at.max(now) + per_byte * len as u32;
        (after <= now + depth).then(|| full_at = after).map(|()| Duration::ZERO)
    })
}

#[test]
fn a_direct_path_that_is_worse_in_any_way_is_left_within_five_seconds_and_for_good() {
    let faults: [(&str, Impairment); 5] = [
        ("loss", losing(0.2, 0)),
        ("loss of large packets", losing(0.2, 1000)),
        ("delay", Box::new(|_, _| Some(millis(60)))),
        ("rate", policer(Duration::from_micros(8), millis(50))),
        ("size", losing(1.0, 1252)),
    ];
    for (name, fault) in faults {
        let mut network = direct(1, CLEAN);
        network.ends[1].direct = fault;
        assert_eq!(changes_in(&mut network, secs(5)), 1, "{name}");
        let lost = network.lost();
        assert_eq!(changes_in(&mut network, secs(25)), 0, "{name}");
        assert_eq!(network.lost(), lost, "{name}");
    }
}

/// As [`changes_in`], for frames of video that leave at once, with sound between them and input
/// coming back.
fn changes_under_video(network: &mut Network, fps: u32, packets: usize, time: Duration) -> usize {
    let (mut paths, mut rng) = (vec![are_direct(network)[1]], fastrand::Rng::with_seed(1));
    for _ in 0..time.as_secs() * u64::from(fps) {
        let packets = rng.usize(packets * 9 / 10..=packets * 11 / 10);
        (0..packets).for_each(|_| network.send(Role::Host, 1100));
        for role in [Role::Client, Role::Host] {
            network.run(secs(1) / fps / 3);
            network.send(role, 60);
        }
        network.run(secs(1) / fps / 3);
        paths.push(are_direct(network)[1]);
        network.capture.iter_mut().rev().take(2 * packets).for_each(|packet| *packet = Vec::new());
    }
    paths.dedup();
    paths.len() - 1
}

#[test]
fn a_direct_path_that_drops_the_tail_of_each_frame_is_left_within_five_seconds_and_for_good() {
    for (fps, packets) in [(30, 20), (60, 10), (60, 30)] {
        let mut network = direct(1, CLEAN);
        assert_eq!(changes_under_video(&mut network, fps, packets, secs(2)), 0);
        // Its bucket holds four fifths of a frame, and is full again for the next.
        let per_byte = secs(1) / fps / (packets as u32 * 1125 * 2);
        network.ends[1].direct = policer(per_byte, per_byte * (packets as u32 * 1125 * 4 / 5));
        let case = format!("{fps} frames of {packets}");
        assert_eq!(changes_under_video(&mut network, fps, packets, secs(5)), 1, "{case}");
        let lost = network.lost();
        assert_eq!(changes_under_video(&mut network, fps, packets, secs(14)), 0, "{case}");
        assert_eq!(network.lost(), lost, "{case}");
    }
}

#[test]
fn a_relay_that_has_grown_slow_is_left_before_the_pause_is_over() {
    let mut network = direct(1, CLEAN);
    network.ends[1].direct = losing(0.2, 0);
    assert!((0..250).any(|_| changes_in(&mut network, millis(20)) == 1));
    network.ends[1].direct = losing(0.0, 0);
    assert_eq!(changes_in(&mut network, millis(2600)), 0);
    // The relayed path has two hops, so it gains twice as much. A moment of that is not enough.
    network.conditions.delay *= 3;
    assert_eq!(changes_in(&mut network, millis(300)), 0);
    network.conditions = CLEAN;
    assert_eq!(changes_in(&mut network, millis(2900)), 0);
    network.conditions.delay *= 3;
    assert_eq!(changes_in(&mut network, secs(4)), 1);
}

#[test]
fn a_direct_path_that_has_mended_is_taken_again() {
    let mut network = direct(1, CLEAN);
    network.ends[1].direct = losing(0.2, 0);
    changes_in(&mut network, secs(5));
    assert_eq!(are_direct(&network), [false; 2]);
    network.ends[1].direct = losing(0.0, 0);
    let lost = network.lost();
    assert_eq!(changes_in(&mut network, secs(20)), 1);
    assert_eq!((are_direct(&network), network.lost()), ([true; 2], lost));
}

#[test]
fn a_poor_direct_path_is_taken_again_at_once_if_the_relay_dies() {
    let mut network = direct(1, CLEAN);
    network.ends[1].direct = losing(0.2, 0);
    changes_in(&mut network, secs(5));
    (network.relay, network.ends[0].longest_silence) = (None, Duration::ZERO);
    assert_eq!(changes_in(&mut network, secs(5)), 1);
    assert!(network.ends[0].longest_silence < millis(200));
}

#[test]
fn a_fault_that_both_paths_share_moves_nothing() {
    for seed in 0..2 {
        let mut network = direct(seed, CLEAN);
        network.conditions = Conditions { loss: 0.08, jitter: millis(15), ..CLEAN };
        assert_eq!(changes_in(&mut network, secs(30)), 0, "seed {seed}");
    }
}

#[test]
fn a_stream_that_the_relays_cap_would_not_hold_stays_direct() {
    let mut network = direct(1, CLEAN);
    network.master.lease.hard_kbps = wavry_protocol::Kbps::new(2000).unwrap();
    network.master.lease.jti = wavry_protocol::Jti::random();
    network.master.issued_at.push(network.now);
    network.ends[1].direct = Box::new(|_, _| Some(millis(60)));
    assert_eq!(changes_in(&mut network, secs(8)), 0);
}

#[test]
fn a_sound_direct_path_sends_the_relay_nothing_to_forward() {
    let mut network = direct(1, CLEAN);
    network.capture.clear();
    network.stream(secs(5), millis(10));
    assert!(!network.capture.iter().any(|packet| packet[..3] == [0x57, 2, 0x10]));
}

#[test]
fn probes_do_not_show_the_size_of_a_padded_message() {
    let (mut network, mut options) = (direct(1, CLEAN), Options::default());
    options.pad = true;
    network.configure(Role::Host, &options);
    network.ends[1].direct = losing(1.0, 1252);
    network.capture.clear();
    (0..1500).for_each(|_| (network.send(Role::Host, 1300), network.run(millis(4))).1);
    let forwarded = network.capture.iter().filter(|packet| packet[..3] == [0x57, 2, 0x10]);
    let sizes: BTreeSet<_> = forwarded.map(Vec::len).collect();
    assert!(!sizes.is_empty() && !sizes.contains(&1361), "{sizes:?}");
}
