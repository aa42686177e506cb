//! The session's caps and the relay's.

use std::time::Duration;

use wavry_protocol::Kbps;
use wavry_protocol::packet::Kind;

use super::rig::*;
use crate::engine::{DropReason, Note};

const MILLISECOND: Duration = Duration::from_millis(1);

fn capped(rig: &mut Rig, number: u16, hard_kbps: u32) -> Pair {
    let mut pair = Pair::new(rig, number);
    pair.lease.hard_kbps = Kbps::new(hard_kbps).unwrap();
    pair.bind(rig)
}

/// Offers 1,000-byte packets at one instant, and counts those that pass.
fn burst(rig: &mut Rig, peer: &mut Peer, packets: usize) -> usize {
    (0..packets).filter(|_| peer.forward(rig, 1000)).count()
}

#[test]
fn the_bucket_holds_250_ms_and_never_less_than_a_keyframe() {
    for (kbps, packets) in [(1000, 256), (102_400, 3200)] {
        let rig = &mut Rig::new();
        let mut pair = capped(rig, 1, kbps);
        assert_eq!(burst(rig, &mut pair.host, 4000), packets);
        assert_eq!(rig.dropped(DropReason::RateLimit), 4000 - packets as u64);
        pair.idle(rig, 30);
        assert!((packets - 1..=packets).contains(&burst(rig, &mut pair.host, 4000)));
    }
}

#[test]
fn the_hard_cap_is_exact_even_at_three_gigabits() {
    for (kbps, step) in [(8000, MILLISECOND), (3_000_000, Duration::from_nanos(2667))] {
        let rig = &mut Rig::with(|settings| settings.max_bandwidth_mbps = 10_000);
        let mut host = capped(rig, 1, kbps).host;
        while host.forward(rig, 1000) {}
        let passed: usize = (0..1000)
            .map(|_| {
                rig.advance(step);
                burst(rig, &mut host, 3)
            })
            .sum();
        assert_eq!(passed, 1000);
    }
}

#[test]
fn the_heavy_direction_does_not_starve_the_light_one_and_both_share_one_cap() {
    let rig = &mut Rig::new();
    let Pair { mut client, mut host, .. } = capped(rig, 1, 8000);
    burst(rig, &mut host, 300);
    let mut heavy = 0;
    for _ in 0..500 {
        rig.advance(4 * MILLISECOND);
        heavy += burst(rig, &mut host, 20);
        assert!(client.forward(rig, 1000));
    }
    assert!((1500..=1501).contains(&heavy), "{heavy}");
}

#[test]
fn a_renewal_does_not_refill_the_bucket_and_pongs_are_charged_to_it() {
    let rig = &mut Rig::new();
    let mut pair = capped(rig, 1, 1000);
    let pongs =
        (0..300).filter(|_| !pair.client.send(rig, Kind::Ping, &[0; 964]).is_empty()).count();
    assert_eq!(pongs, 256);
    pair.client.present(rig, &pair.renewal(rig)).unwrap();
    assert!(!pair.client.forward(rig, 1000));
}

#[test]
fn the_soft_cap_is_noted_once_and_drops_nothing() {
    let rig = &mut Rig::new();
    let mut pair = Pair::new(rig, 1);
    pair.lease.soft_kbps = Kbps::new(800).unwrap();
    let mut pair = pair.bind(rig);
    for (packets, noted) in [(100, 0), (100, 0), (101, 1), (500, 1)] {
        assert_eq!(burst(rig, &mut pair.host, packets), packets);
        assert_eq!(
            rig.notes.iter().filter(|note| matches!(note, Note::OverSoftCap(_))).count(),
            noted
        );
        rig.advance(secs(1));
    }
}

#[test]
fn the_relays_cap_falls_on_sessions_above_their_fair_share() {
    let rig = &mut Rig::with(|settings| settings.max_bandwidth_mbps = 8);
    let [mut hog, mut modest, _idle] = [1, 2, 3].map(|number| Pair::bound(rig, number).host);
    assert_eq!(burst(rig, &mut hog, 1000), 256);
    let mut hogged = 0;
    for _ in 0..500 {
        rig.advance(4 * MILLISECOND);
        hogged += burst(rig, &mut hog, 20);
        assert!(modest.forward(rig, 1000));
    }
    assert!((1500..=1501).contains(&hogged), "{hogged}");
    assert!(rig.dropped(DropReason::RelayLimit) > 8000 && rig.dropped(DropReason::RateLimit) == 0);
}
