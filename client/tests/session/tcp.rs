//! Going over to TCP when UDP does not pass, and back when it does.

use wavry_protocol::{Role, SigningKey, packet};

use crate::failover::stream_from;
use crate::network::*;
use crate::{at, millis, secs};

pub(crate) fn with_tcp(udp: [Filter; 2]) -> Network {
    let mut network = Network::new(1, CLEAN);
    network.master.offers_tcp = true;
    for (end, udp) in network.ends.iter_mut().zip(udp) {
        end.udp = udp;
        end.session.offer_tcp();
    }
    // Connections open only when something else happens.
    (0..150).for_each(|_| network.run(millis(10)));
    assert!(network.is_open());
    network
}

fn on_tcp(network: &Network) -> [bool; 2] {
    network.stats().map(|stats| stats.tcp)
}

#[test]
fn only_an_end_whose_udp_does_not_pass_takes_tcp_and_it_stays_at_its_relay() {
    let only_small: Filter = [|len| len < 200; 2];
    let only_outwards: Filter = [|_| true, |_| false];
    for (udp, expected) in [
        ([OPEN, OPEN], [false, false]),
        ([BLOCKED, OPEN], [true, false]),
        ([BLOCKED, BLOCKED], [true, true]),
        ([only_outwards, only_small], [true, true]),
    ] {
        let mut network = with_tcp(udp);
        network.stream(secs(20), millis(20));
        assert_eq!((on_tcp(&network), network.lost()), (expected, 0));
        assert_eq!(
            network.ends.each_ref().map(|end| end.tcp.connections.len()),
            expected.map(usize::from)
        );
        assert_eq!(network.master.issued_at.len(), 1);
        assert_eq!(
            network.ends.each_ref().map(|end| end.session.needs_tcp()),
            [expected.contains(&true); 2]
        );
    }
}

#[test]
fn a_lease_is_renewed_over_tcp_with_no_loss() {
    let mut network = with_tcp([BLOCKED, OPEN]);
    network.stream(secs(500), millis(250));
    assert_eq!((network.lost(), network.stats()[0].renewals), (0, 2));
    assert_eq!(network.ends[0].tcp.connections.len(), 1);
}

#[test]
fn the_return_to_udp_loses_nothing_though_it_overtakes_more_than_a_window() {
    let mut network = with_tcp([BLOCKED, OPEN]);
    network.ends[0].tcp.detour = millis(60);
    network.ends[0].udp = OPEN;
    for _ in 0..1500 {
        (0..4).for_each(|_| network.send(Role::Client, 100));
        network.send(Role::Host, 100);
        network.run(millis(1));
    }
    assert_eq!((on_tcp(&network), network.lost()), ([false; 2], 0));
    let end = &network.ends[0];
    assert!(!end.session.uses_tcp(end.tcp.connections[0][0]));
}

#[test]
fn a_stream_whose_udp_is_cut_goes_on_over_tcp() {
    for (cut, master_is_up) in [(0, true), (1, true), (0, false)] {
        let mut network = with_tcp([OPEN, OPEN]);
        stream_from(&mut network, Role::Host, secs(1));
        (network.ends[cut].udp, network.master.up) = (BLOCKED, master_is_up);
        let silence = stream_from(&mut network, Role::Host, secs(3));
        assert!(silence < millis(700) && on_tcp(&network)[cut], "{silence:?}");
    }
}

#[test]
fn udp_that_passes_a_handshake_and_no_more_is_tried_ever_more_seldom() {
    let mut network = with_tcp([BLOCKED, OPEN]);
    // Only COOKIEs come back, so the relay accepts the move and the client never hears of it.
    network.ends[0].udp = [|_| true, |len| len == 54];
    network.stream(secs(120), millis(20));
    let client = &network.ends[0];
    assert!(client.longest_silence < millis(300), "{:?}", client.longest_silence);
    assert!(on_tcp(&network)[0] && network.stats()[0].bindings <= 6);
}

#[test]
fn a_connection_that_stalls_or_closes_is_replaced() {
    let mut network = with_tcp([BLOCKED, OPEN]);
    network.ends[0].tcp.stalled = true;
    stream_from(&mut network, Role::Host, secs(5));
    let end = &mut network.ends[0];
    // The old one never recovers.
    (end.tcp.stalled, end.udp) = (false, BLOCKED);
    end.tcp.connections.clear();
    assert!(network.time_to_deliver(Role::Host) < millis(300));

    let end = &mut network.ends[0];
    end.session.tcp_closed(end.clock, end.tcp.connections.remove(0)[0]);
    assert!(network.time_to_deliver(Role::Host) < millis(300));
}

#[test]
fn an_end_with_no_udp_asks_to_leave_a_relay_with_no_tcp_for_one_that_has_it() {
    let mut network = Network::new(1, CLEAN);
    (network.ends[0].udp, network.master.up) = (BLOCKED, false);
    network.run(millis(600));
    let session = &network.ends[0].session;
    assert!(session.wants_to_leave().is_some() && session.needs_tcp() && !session.wants_tcp());
}

#[test]
fn udp_that_brings_only_small_packets_is_left_for_tcp() {
    let mut network = with_tcp([[|_| true, |len| len < 600], OPEN]);
    (0..3000).for_each(|_| (network.send(Role::Host, 1100), network.run(millis(20))).1);
    assert!(on_tcp(&network)[0] && network.lost() < 150);
}

#[test]
fn connections_that_are_closed_at_once_are_replaced_ever_more_slowly() {
    let mut network = with_tcp([BLOCKED, OPEN]);
    let mut closed = 0;
    for _ in 0..1500 {
        network.run(millis(10));
        let end = &mut network.ends[0];
        if end.session.stats(end.clock).bound
            && let Some([address, _]) = end.tcp.connections.pop()
        {
            end.session.tcp_closed(end.clock, address);
            closed += 1;
        }
    }
    assert!((3..10).contains(&closed) && network.master.issued_at.len() > 1, "{closed}");
}

#[test]
fn forged_cookies_do_not_draw_a_session_off_tcp_again_and_again() {
    let mut network = with_tcp([[|_| false, |_| true], OPEN]);
    let (session, to) = (network.master.lease.session_id, network.ends[0].address);
    for _ in 0..3000 {
        network.inject(at(RELAY), to, &packet::cookie(Role::Client, session, [1; 16], to));
        network.stream(millis(20), millis(20));
    }
    assert!(network.lost() == 0 && on_tcp(&network)[0] && network.stats()[0].bindings <= 4);
}

#[test]
fn no_address_of_a_relays_own_passes_for_a_connection() {
    let mut network = Network::new(1, CLEAN);
    let End { session, clock, .. } = &mut network.ends[0];
    let advertised = ["255.255.255.255:1", "[::ffff:255.255.255.255]:2", RELAY];
    session.set_relay_addresses(advertised.map(at).into(), Vec::new());
    session.run_timers(*clock);
    assert_eq!(session.transmit().unwrap().to, at(RELAY));
}

#[test]
fn udp_that_brings_only_small_packets_asks_once_for_a_relay_that_has_tcp() {
    let mut network = Network::open(1, CLEAN);
    (network.ends[0].udp, network.master.up) = ([|_| true, |len| len < 600], false);
    network.stream(secs(5), millis(20));
    let session = &network.ends[0].session;
    assert!(session.wants_to_leave().is_some() && session.needs_tcp());
    network.master.up = true;
    network.stream(secs(150), millis(100));
    assert_eq!(network.master.issued_at.len(), 2);
}

#[test]
fn a_connection_that_drops_probes_keeps_its_size() {
    let mut network = with_tcp([BLOCKED, OPEN]);
    network.ends[0].tcp.drops_large = true;
    for _ in 0..50 {
        network.stream(millis(100), millis(20));
        assert!(network.stats().iter().all(|stats| stats.max_unsplit >= 1408));
    }
}

/// The client has moved once, so it is patient. Its new relay takes connections and says nothing.
fn at_a_mute_relay() -> Network {
    let mut network = with_tcp([BLOCKED, OPEN]);
    (network.master.up, network.relay) = (false, None);
    let mut grant = network.master.grant(Role::Client);
    (grant.generation, grant.relay.relay_id) = (9, SigningKey::generate().public_key().into());
    let End { session, clock, .. } = &mut network.ends[0];
    session.renew_with_tcp(*clock, &grant, vec![at(SPARE)], true);
    network
}

#[test]
fn a_relay_that_takes_connections_and_answers_nothing_is_left() {
    let mut network = at_a_mute_relay();
    (0..400).for_each(|_| network.run(millis(10)));
    assert!(network.ends[0].session.wants_to_leave().is_some());
}

#[test]
fn a_relay_that_closes_each_connection_gets_few_though_the_last_relays_is_still_open() {
    let (mut network, mut closed) = (at_a_mute_relay(), 0);
    for _ in 0..1000 {
        network.run(millis(10));
        let end = &mut network.ends[0];
        if end.tcp.connections.len() > 1 {
            end.session.tcp_closed(end.clock, end.tcp.connections.remove(1)[0]);
            closed += 1;
        }
    }
    assert!((3..10).contains(&closed), "{closed}");
}

#[test]
fn a_stall_that_takes_the_first_search_for_a_size_costs_neither_the_relay_nor_the_size() {
    let mut network = Network::new(1, CLEAN);
    network.ends[0].udp = [|len| len < 1200; 2];
    while !network.is_open() {
        network.run(millis(10));
    }
    network.stream(millis(500), millis(20));
    network.ends[0].udp = OPEN;
    network.stream(secs(3), millis(20));
    assert!(network.master.issued_at.len() == 1 && network.stats()[0].max_unsplit >= 1408);
}
