//! The session's caps and the relay's.

use std::time::Duration;

use wavry_protocol::Kbps;
use wavry_protocol::packet::Kind;

use super::harness::*;
use crate::engine::{DropReason, Event};

const MILLISECOND: Duration = Duration::from_millis(1);

fn capped(relay: &mut Harness, number: u16, hard_kbps: u32) -> Pair {
    let mut pair = Pair::new(relay, number);
    pair.lease.hard_kbps = Kbps::new(hard_kbps).unwrap();
    pair.bind(relay)
}

/// Offers 1,000-byte packets at one instant, and counts those that pass.
fn burst(relay: &mut Harness, peer: &mut Peer, packets: usize) -> usize {
    (0..packets).filter(|_| peer.forward(relay, 1000)).count()
}

#[test]
fn the_bucket_holds_250_ms_and_never_less_than_a_keyframe() {
    for (kbps, packets) in [(1000, 256), (102_400, 3200)] {
        let relay = &mut Harness::new();
        let mut pair = capped(relay, 1, kbps);
        assert_eq!(burst(relay, &mut pair.host, 4000), packets);
        assert_eq!(relay.dropped(DropReason::RateLimit), 4000 - packets as u64);
        pair.idle(relay, 30);
        assert!((packets - 1..=packets).contains(&burst(relay, &mut pair.host, 4000)));
    }
}

#[test]
fn the_hard_cap_is_exact_even_at_three_gigabits() {
    for (kbps, step) in [(8000, MILLISECOND), (3_000_000, Duration::from_nanos(2667))] {
        let relay = &mut Harness::with(|settings| settings.max_bandwidth_mbps = 10_000);
        let mut host = capped(relay, 1, kbps).host;
        while host.forward(relay, 1000) {}
        let passed: usize = (0..1000)
            .map(|_| {
                relay.advance(step);
                burst(relay, &mut host, 3)
            })
            .sum();
        assert_eq!(passed, 1000);
    }
}

#[test]
fn the_heavy_direction_does_not_starve_the_light_one_and_both_share_one_cap() {
    let relay = &mut Harness::new();
    let Pair { mut client, mut host, .. } = capped(relay, 1, 8000);
    burst(relay, &mut host, 300);
    let mut heavy = 0;
    for _ in 0..500 {
        relay.advance(4 * MILLISECOND);
        heavy += burst(relay, &mut host, 20);
        assert!(client.forward(relay, 1000));
    }
    assert!((1500..=1501).contains(&heavy), "{heavy}");
}

#[test]
fn a_renewal_does_not_refill_the_bucket_and_pongs_are_charged_to_it() {
    let relay = &mut Harness::new();
    let mut pair = capped(relay, 1, 1000);
    let pongs =
        (0..300).filter(|_| !pair.client.send(relay, Kind::Ping, &[0; 964]).is_empty()).count();
    assert_eq!(pongs, 256);
    pair.client.present(relay, &pair.renewal(relay)).unwrap();
    assert!(!pair.client.forward(relay, 1000));
}

#[test]
fn the_soft_cap_is_noted_once_and_drops_nothing() {
    let relay = &mut Harness::new();
    let mut pair = Pair::new(relay, 1);
    pair.lease.soft_kbps = Kbps::new(800).unwrap();
    let mut pair = pair.bind(relay);
    for (packets, noted) in [(100, 0), (100, 0), (101, 1), (500, 1)] {
        assert_eq!(burst(relay, &mut pair.host, packets), packets);
        assert_eq!(
            relay.events.iter().filter(|event| matches!(event, Event::OverSoftCap(_))).count(),
            noted
        );
        relay.advance(secs(1));
    }
}

#[test]
fn the_relays_cap_falls_on_sessions_above_their_fair_share() {
    let relay = &mut Harness::with(|settings| settings.max_bandwidth_mbps = 8);
    let [mut hog, mut modest, _idle] = [1, 2, 3].map(|number| Pair::bound(relay, number).host);
    assert_eq!(burst(relay, &mut hog, 1000), 256);
    let mut hogged = 0;
    for _ in 0..500 {
        relay.advance(4 * MILLISECOND);
        hogged += burst(relay, &mut hog, 20);
        assert!(modest.forward(relay, 1000));
    }
    assert!((1500..=1501).contains(&hogged), "{hogged}");
    assert!(
        relay.dropped(DropReason::RelayLimit) > 8000 && relay.dropped(DropReason::RateLimit) == 0
    );
}
