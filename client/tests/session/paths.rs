//! Direct paths, path MTU and cover, between the client's state machines and beside the relay's.

use std::time::Duration;

use wavry_client::Options;
use wavry_protocol::Role;

use crate::network::*;
use crate::{at, secs};

const FRAME: Duration = Duration::from_millis(20);

pub(crate) fn are_direct(network: &Network) -> [bool; 2] {
    network.stats().map(|stats| stats.direct)
}

pub(crate) fn willing(seed: u64, conditions: Conditions) -> Network {
    let mut network = Network::open(seed, conditions);
    Role::BOTH.into_iter().for_each(|role| network.configure(role, &Options::default()));
    network
}

fn direct() -> Network {
    let mut network = willing(1, CLEAN);
    network.stream(secs(1), FRAME);
    assert_eq!(are_direct(&network), [true; 2]);
    network
}

#[test]
fn a_session_goes_direct_with_no_loss_and_stays_so_without_the_relay() {
    let mut network = direct();
    network.stream(secs(400), 5 * FRAME);
    network.relay = None;
    network.stream(secs(30), 5 * FRAME);
    assert_eq!(network.lost(), 0);
    for stats in network.stats() {
        assert_eq!((stats.lost, stats.rtt), (0, Some(FRAME)));
        assert!(stats.direct && stats.rekeys >= 3 && stats.max_unsplit >= 1427, "{stats:?}");
    }
}

#[test]
fn a_direct_path_is_found_through_loss_and_reordering() {
    for seed in 0..30 {
        let conditions = Conditions { loss: 0.15, duplication: 0.1, jitter: 3 * FRAME, ..CLEAN };
        let mut network = willing(seed, conditions);
        while are_direct(&network) != [true; 2] {
            network.run(FRAME);
            assert!(network.now < secs(15), "seed {seed}");
        }
    }
}

#[test]
fn a_session_stays_on_the_relay_if_either_end_says_so() {
    for role in Role::BOTH {
        let mut network = Network::open(1, CLEAN);
        network.configure(role, &Options::default());
        network.stream(secs(60), 5 * FRAME);
        assert_eq!((network.lost(), are_direct(&network)), (0, [false; 2]));
        assert!(network.capture.iter().all(|packet| packet[0] == 0x57));
    }
}

#[test]
fn an_end_that_stays_on_the_relay_takes_nothing_from_elsewhere() {
    let mut network = Network::open(1, CLEAN);
    network.relay = None;
    network.send(Role::Client, 500);
    network.run(FRAME);
    let body = network.capture.iter().rfind(|packet| packet.len() == 561).unwrap()[36..].to_vec();
    for (options, lost) in [(Options::relay_only(), 1), (Options::default(), 0)] {
        network.configure(Role::Host, &options);
        network.inject(at("192.0.2.66:2000"), network.ends[1].address, &body);
        assert_eq!(network.lost(), lost);
    }
}

#[test]
fn a_failed_direct_path_gives_way_to_the_relay_in_a_second_and_is_found_again() {
    let mut network = direct();
    network.open_between = false;
    let outage = network.time_to_deliver(Role::Host).max(network.time_to_deliver(Role::Client));
    assert!(outage <= secs(1), "{outage:?}");
    network.run(secs(20));
    network.open_between = true;
    network.run(secs(60));
    assert_eq!(are_direct(&network), [true; 2]);
}

#[test]
fn a_direct_session_follows_a_change_of_address() {
    for role in Role::BOTH {
        let mut network = direct();
        network.ends[0].address = at("198.51.100.9:9000");
        let outage = network.time_to_deliver(role);
        assert!(outage <= secs(1) / 2, "{outage:?}");
        network.stream(secs(3), FRAME);
        assert_eq!(are_direct(&network), [true; 2]);
    }
}

#[test]
fn a_direct_session_carries_nothing_once_its_lease_has_run_out() {
    let mut network = direct();
    (network.master.up, network.relay) = (false, None);
    network.stream(secs(295), secs(1));
    assert_eq!(network.lost(), 0);
    network.run(secs(5));
    network.stream(secs(10), secs(1));
    assert_eq!(network.lost(), 20);
    assert!(network.stats().iter().all(|stats| stats.lease_expired));

    network.master.up = true;
    network.start_relay();
    network.run(secs(5));
    assert_eq!(are_direct(&network), [true; 2]);
}

#[test]
fn either_end_stops_at_the_end_of_its_lease_though_the_relay_would_not() {
    for cut_off in Role::BOTH {
        let mut network = Network::open(1, CLEAN);
        // The relay and the other end hold a lease that this end has never heard of.
        network.master.slow = (cut_off, Duration::MAX);
        network.stream(secs(325), secs(1));
        assert_eq!(network.lost(), 0);
        network.run(secs(5));
        network.stream(secs(10), secs(1));
        assert_eq!(network.lost(), 20);
    }
}

#[test]
fn the_relays_word_of_a_revocation_stops_a_direct_session_that_cannot_hear_the_master() {
    let mut network = direct();
    network.master.up = false;
    let session = network.master.lease.session_id;
    network.relay.as_mut().unwrap().revoke(session);
    network.run(FRAME);
    network.stream(secs(10), secs(1));
    assert_eq!(network.lost(), 20);
}

#[test]
fn packets_grow_to_the_narrower_leg_and_shrink_when_it_does() {
    for (narrow, is_direct) in [(0, false), (1, false), (0, true), (1, true)] {
        let mut network = if is_direct { direct() } else { Network::open(1, CLEAN) };
        let overhead = if is_direct { 25 } else { 61 };
        let mut stream = |mtu, seconds| {
            network.ends[narrow].mtu = mtu;
            let before = network.lost();
            for _ in 0..seconds * 50 {
                network.send(Role::Client, 1380);
                network.run(FRAME);
            }
            (network.lost() - before, network.stats()[0].max_unsplit + overhead)
        };
        assert!(matches!(stream(1472, 2), (0, 1452 | 1472)));
        let (lost, size) = stream(1252, 5);
        assert!((1..=150).contains(&lost) && size == 1252, "{lost} lost, at {size}");
        assert_eq!(stream(1252, 70), (0, 1252));
        assert!(matches!(stream(1472, 70), (0, 1452 | 1472)));
    }
}

#[test]
fn one_end_asking_for_padding_pads_both_directions() {
    let (mut network, mut options) = (Network::new(1, CLEAN), Options::relay_only());
    options.pad = true;
    network.configure(Role::Client, &options);
    network.run(secs(2));
    network.capture.clear();
    network.stream(secs(2), FRAME);
    let forwards = network.capture.iter().filter(|packet| packet[2] == 0x10);
    assert!(forwards.clone().count() > 200);
    assert!(forwards.into_iter().all(|packet| packet.len() == 36 + 128));
}

#[test]
fn cover_keeps_one_size_and_one_rate_whether_or_not_there_is_data() {
    let (mut network, mut options) = (Network::open(1, CLEAN), Options::relay_only());
    options.cover_kbps = 4000;
    network.configure(Role::Client, &options);
    network.run(secs(2));
    for per_frame in [0, 4] {
        network.capture.clear();
        let before = network.stats()[0].bytes_sent;
        for _ in 0..1000 {
            (0..per_frame).for_each(|n| network.send(Role::Client, 8 + n * 300));
            network.run(FRAME);
        }
        let kbps = (network.stats()[0].bytes_sent - before) / 125 / 20;
        assert!((3700..4300).contains(&kbps), "{kbps}");
        let mut own = network.capture.iter().filter(|packet| packet[2..4] == [0x10, 0]);
        assert!(own.all(|packet| packet.len() == 1472));
    }
    assert_eq!(network.lost(), 0);
}

#[test]
fn both_ends_know_when_the_cap_is_hit() {
    let mut network = Network::open(1, CLEAN);
    network.master.lease.hard_kbps = wavry_protocol::Kbps::new(2000).unwrap();
    network.master.lease.jti = wavry_protocol::Jti::random();
    network.master.issued_at.push(network.now);
    network.run(secs(1));
    for (per_frame, at_cap) in [(3, false), (10, true)] {
        for _ in 0..150 {
            (0..per_frame).for_each(|_| network.send(Role::Host, 1000));
            network.run(FRAME);
        }
        assert_eq!(network.stats().map(|it| (it.cap_kbps, it.at_cap)), [(Some(2000), at_cap); 2]);
        assert_eq!(network.lost() > 0, at_cap);
    }
}
