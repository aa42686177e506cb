//! Sessions that stay on one relay, through loss, restarts, forgeries and changes of address.

use std::time::Duration;

use wavry_client::Ending;
use wavry_client::session::Status;
use wavry_protocol::packet::{self, Header, Kind, RejectCode};
use wavry_protocol::{Role, TagKey};
use wavry_relay::VirtualRelay;

use crate::network::*;
use crate::{at, millis, secs};

const LOSSY: Conditions =
    Conditions { loss: 0.1, duplication: 0.1, jitter: Duration::from_millis(60), ..CLEAN };

fn endings(network: &Network) -> [Option<Ending>; 2] {
    network.ends.each_ref().map(|end| match end.session.status() {
        Status::Ended(ending) => Some(ending.clone()),
        _ => None,
    })
}

#[test]
fn no_packet_is_lost_across_renewals_at_80_percent_and_changes_of_key() {
    let mut network = Network::open(1, CLEAN);
    network.stream(secs(1000), millis(50));
    assert_eq!(network.lost(), 0);
    assert_eq!(network.master.issued_at, [0, 240, 480, 720, 960].map(secs));
    for stats in network.stats() {
        assert_eq!(
            (stats.renewals, stats.bindings, stats.rekeys, stats.relay_rtt),
            (4, 5, 8, Some(millis(20)))
        );
    }
    assert!(
        !network.capture.iter().any(|packet| packet.windows(9).any(|bytes| bytes == b"plaintext"))
    );
}

#[test]
fn duplication_and_reordering_lose_nothing_and_deliver_nothing_twice() {
    for seed in 0..4 {
        let mut network = Network::open(seed, Conditions { loss: 0.0, ..LOSSY });
        for round in 0..600 {
            network.send(Role::BOTH[round % 2], [8, 1139, 1140, 9000][round / 2 % 4]);
            network.stream(millis(500), millis(100));
        }
        assert_eq!(network.lost(), 0, "seed {seed}");
        assert!(network.relay.unwrap().replays_dropped() > 100);
    }
}

#[test]
fn a_session_opens_through_a_storm() {
    for seed in 0..100 {
        let mut network = Network::open(seed, Conditions { loss: 0.2, ..LOSSY });
        assert!(network.time_to_deliver(Role::Host) < secs(2), "seed {seed}");
    }
}

#[test]
fn a_storm_costs_only_the_packets_that_it_takes() {
    for seed in 0..6 {
        let mut network = Network::open(seed, LOSSY);
        network.stream(secs(600), millis(100));
        // Each of two legs loses 10% of packets, less those that it doubled: 17.4% in all.
        let lost = network.lost() as f64 / 12_000.0;
        assert!((0.15..0.19).contains(&lost), "seed {seed}: {lost}");
        assert!(
            network.is_open()
                && network.stats().iter().all(|stats| stats.renewals >= 2 && stats.rekeys >= 4)
        );
    }
}

#[test]
fn a_sender_whose_port_changes_is_back_within_a_few_round_trips() {
    let mut network = Network::open(1, CLEAN);
    network.stream(secs(2), millis(20));
    network.ends[0].address.set_port(1001);
    let outage = network.time_to_deliver(Role::Client);
    assert!(outage <= 7 * millis(20), "{outage:?}");
}

#[test]
fn a_receiver_whose_address_changes_finds_out_in_a_second() {
    let mut network = Network::open(1, CLEAN);
    network.stream(secs(2), millis(20));
    network.ends[0].address = at("198.51.100.9:9");
    let outage = network.time_to_deliver(Role::Host);
    assert!(outage <= millis(1200), "{outage:?}");
}

#[test]
fn a_stream_is_back_within_two_seconds_of_a_relay_restarting() {
    for (seed, down) in
        [0, 100, 400, 900, 1300, 1700, 2500, 4000, 20_000, 70_000].into_iter().enumerate()
    {
        for role in Role::BOTH {
            let mut network = Network::open(seed as u64, CLEAN);
            network.stream(secs(2), millis(20));
            network.relay = None;
            network.run(millis(down));
            network.start_relay();
            let outage = network.time_to_deliver(role);
            assert!(outage <= millis(1500), "down {down} ms: {outage:?}");
            network.run(secs(10));
            assert!(network.stats().iter().all(|stats| stats.bound && stats.bindings <= 4));
        }
    }
}

#[test]
fn a_drain_is_heard_and_the_stream_resumes_on_the_next_start() {
    let mut network = Network::open(1, CLEAN);
    network.relay.as_mut().unwrap().drain(secs(5));
    network.stream(secs(3), millis(20));
    assert!(
        network.lost() == 0 && network.stats().iter().all(|stats| stats.relay_stops_in.is_some())
    );
    network.relay.as_mut().unwrap().stop();
    network.run(millis(20));
    assert!(network.stats().iter().all(|stats| !stats.bound));
    network.start_relay();
    assert!(network.time_to_deliver(Role::Client) < secs(1));
}

#[test]
fn forged_cookies_rejects_and_closes_disturb_nothing() {
    let mut network = Network::open(1, CLEAN);
    network.spare = Some(VirtualRelay::default());
    let session = network.master.lease.session_id;
    for round in 0..4000_u32 {
        for role in Role::BOTH {
            // Someone on the path can read the cookie in a presentation, and echo it.
            let presented = network
                .capture
                .iter()
                .rev()
                .take(50)
                .find(|packet| packet[2..4] == [1, role as u8]);
            let cookie = presented.map_or([0; 16], |packet| packet[20..36].try_into().unwrap());
            let to = network.ends[role.index()].address;
            network.inject(at(RELAY), to, &packet::cookie(role, session, [round as u8; 16], to));
            network.inject(
                at(RELAY),
                to,
                &packet::reject(role, session, cookie, RejectCode::Revoked),
            );
            network.inject(
                at(RELAY),
                to,
                &TagKey::generate().packet(
                    &Header::to_peer(Kind::Close, role, session),
                    1 << 40,
                    &[0, 5],
                ),
            );
        }
        network.stream(millis(90), millis(90));
    }
    assert_eq!((network.lost(), network.master.address), (0, RELAY));
    assert!(
        network.stats().iter().all(|stats| stats.bound && stats.bindings == 2),
        "{:?}",
        network.stats()
    );
}

#[test]
fn a_genuine_packet_from_anywhere_but_the_relay_is_ignored() {
    let mut network = Network::open(1, CLEAN);
    network.relay = None;
    network.send(Role::Client, 500);
    network.run(millis(1));
    let (packet, host) = (
        network.capture.iter().rfind(|packet| packet.len() > 500).unwrap().clone(),
        network.ends[1].address,
    );
    for (from, lost) in [("192.0.2.66:1", 1), (RELAY, 0)] {
        network.inject(at(from), host, &packet);
        assert_eq!(network.lost(), lost);
    }
}

#[test]
fn a_relay_that_falls_silent_sends_its_peers_to_the_master() {
    let mut network = Network::open(1, CLEAN);
    network.relay = None;
    network.run(secs(3));
    assert!(network.master.issued_at.len() > 1);
}

#[test]
fn a_device_that_sleeps_past_its_lease_comes_back() {
    for role in Role::BOTH {
        let mut network = Network::open(1, CLEAN);
        network.ends[role.index()].asleep = true;
        network.run(secs(700));
        network.ends[role.index()].asleep = false;
        assert!(network.time_to_deliver(role) < secs(3));
        assert!(network.time_to_deliver(role.other()) < secs(1));
    }
}

#[test]
fn a_session_outlasts_a_master_that_is_away_past_its_lease() {
    let mut network = Network::open(1, CLEAN);
    network.master.up = false;
    network.stream(secs(325), secs(1));
    assert_eq!(network.lost(), 0);
    network.run(secs(200));
    assert!(network.is_open() && network.stats().iter().all(|stats| !stats.bound));
    network.master.up = true;
    assert!(network.time_to_deliver(Role::Client) < secs(1));
}

#[test]
fn a_revocation_at_the_relay_sends_both_ends_to_the_master() {
    let mut network = Network::open(1, CLEAN);
    network.master.revoked = true;
    let session = network.master.lease.session_id;
    network.relay.as_mut().unwrap().revoke(session);
    network.run(millis(20));
    assert!(matches!(endings(&network), [Some(Ending::Revoked), Some(Ending::Revoked)]));
}

#[test]
fn blocked_udp_and_a_full_relay_are_each_named() {
    let mut network = Network::new(1, Conditions { loss: 1.0, ..CLEAN });
    network.run(secs(5));
    assert!(matches!(endings(&network)[0], Some(Ending::RelayUnreachable)));

    let mut network = Network::new(1, CLEAN);
    network.relay = Some(VirtualRelay::full());
    network.run(secs(20));
    assert!(matches!(endings(&network)[0], Some(Ending::RelayRefused(RejectCode::Full))));
    assert!(network.master.issued_at.len() <= 10, "{:?}", network.master.issued_at);
}

#[test]
fn an_idle_session_stays_bound_and_a_vanished_peer_is_given_up() {
    let mut network = Network::open(1, CLEAN);
    network.run(secs(2000));
    assert!(network.time_to_deliver(Role::Host) <= millis(20));
    network.ends[1].asleep = true;
    network.run(secs(15 * 60 + 1));
    assert!(matches!(endings(&network)[0], Some(Ending::PeerUnreachable)));
}

#[test]
fn an_end_that_never_reaches_the_relay_is_named_to_the_other() {
    let mut network = Network::new(1, CLEAN);
    network.ends[1].udp = BLOCKED;
    network.run(secs(5));
    let client = &mut network.ends[0];
    client.session.end(client.clock, Ending::Closed);
    network.run(secs(2));
    assert!(matches!(
        endings(&network),
        [Some(Ending::PeerGaveUp), Some(Ending::RelayUnreachable)]
    ));
}

#[test]
fn the_relays_local_address_is_tried_only_when_its_public_one_does_not_answer() {
    for (public, is_tried) in [(RELAY, false), ("198.51.100.1:7444", true)] {
        let mut network = Network::new(1, CLEAN);
        let local = if is_tried { RELAY } else { SPARE };
        network.spare = (!is_tried).then(VirtualRelay::default);
        network.ends[1].session.set_relay_addresses(vec![at(public)], vec![at(local)]);
        network.run(millis(700));
        assert!(network.is_open() && network.spare.is_none_or(|spare| spare.sessions() == 0));
    }
}
