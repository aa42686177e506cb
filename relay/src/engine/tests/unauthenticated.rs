//! Cookies, and the limits on addresses that are not bound.

use std::net::SocketAddr;
use std::sync::Arc;

use wavry_protocol::packet::{Kind, RejectCode};
use wavry_protocol::{Role, SessionId};

use super::harness::*;
use crate::Settings;
use crate::engine::{DropReason, Event, Forwarder, Shared};

fn answered(relay: &mut Harness, from: SocketAddr, datagram: &[u8], times: usize) -> usize {
    (0..times).filter(|_| relay.answer(from, datagram).is_some()).count()
}

fn offend(relay: &mut Harness, address: SocketAddr, times: usize) -> Vec<RejectCode> {
    let mut peer = Peer { address, ..Pair::new(relay, 0).client };
    let junk = [&peer.presentation(relay, "").datagram()[..36], &[1; 104]].concat();
    (0..times)
        .map(|_| RejectCode::from_wire(relay.answer(address, &junk).unwrap()[37].into()).unwrap())
        .collect()
}

fn binds_from(relay: &mut Harness, address: &str) -> Result<(), RejectCode> {
    let Pair { client, lease, .. } = Pair::new(relay, 0);
    Peer { address: at(address), ..client }.present(relay, &lease).map(drop)
}

#[test]
fn a_hello_leaves_no_state() {
    let relay = &mut Harness::new();
    Pair::new(relay, 1).client.cookie(relay);
    assert!(relay.forwarder.is_empty() && relay.next_timer().is_none() && relay.events.is_empty());
}

#[test]
fn a_cookie_is_for_one_address_port_session_and_role() {
    let relay = &mut Harness::new();
    let Pair { client, lease, .. } = Pair::new(relay, 1);
    let changes: [fn(&mut Peer); 4] = [
        |peer| peer.address.set_port(1),
        |peer| peer.address.set_ip("2001:db8:1::2".parse().unwrap()),
        |peer| peer.presenter.session = SessionId::random(),
        |peer| peer.presenter.role = Role::Host,
    ];
    for change in changes {
        let mut other = client.clone();
        change(&mut other);
        let presentation =
            client.presenter.present(other.cookie(relay), 1, &lease.sign(&issuer())).unwrap();
        assert_eq!(
            relay.answer(client.address, presentation.datagram()).unwrap()[2],
            Kind::Cookie as u8
        );
    }
    assert_eq!((relay.dropped(DropReason::BadCookie), relay.events.len()), (4, 0));
}

#[test]
fn a_cookie_lasts_through_the_next_minute_only() {
    for (wait, answer) in [(119, Kind::LeaseAck), (120, Kind::Cookie)] {
        let relay = &mut Harness::new();
        let Pair { mut client, lease, .. } = Pair::new(relay, 1);
        let presentation = client.presentation(relay, &lease.sign(&issuer()));
        relay.advance(secs(wait));
        assert_eq!(relay.answer(client.address, presentation.datagram()).unwrap()[2], answer as u8);
    }
}

#[test]
fn an_address_gets_a_thousand_answers_a_second_however_it_is_written() {
    for (first, same_source) in
        [("192.0.2.1:1", "[::ffff:192.0.2.1]:2"), ("[2001:db8::1]:1", "[2001:db8::ffff:0:0:2]:1")]
    {
        let relay = &mut Harness::new();
        let hello = Pair::new(relay, 1).client.hello();
        assert_eq!(answered(relay, at(first), &hello, 1100), 1000);
        assert_eq!(relay.receive(at(same_source), &hello), []);
        assert_eq!(relay.dropped(DropReason::SourceLimit), 101);
        assert!(matches!(relay.events[..], [Event::SourceLimited { .. }]));
        relay.advance(secs(1) / 10);
        assert_eq!(answered(relay, at(first), &hello, 1000), 100);
    }
}

#[test]
fn an_address_is_limited_in_bytes_too() {
    let relay = &mut Harness::with(|settings| settings.source_bytes_per_sec = 100_000);
    let hello = [&Pair::new(relay, 1).client.hello()[..], &[0; 936]].concat();
    assert_eq!(answered(relay, at("192.0.2.1:1"), &hello, 200), 100);
}

#[test]
fn a_subnet_gets_ten_addresses_worth() {
    let patterns: [fn(usize) -> String; 2] =
        [|n| format!("192.0.2.{n}:1"), |n| format!("[2001:db8:0:{n}::1]:1")];
    for address in patterns {
        let relay = &mut Harness::with(|settings| settings.source_packets_per_sec = 10);
        let hello = Pair::new(relay, 1).client.hello();
        assert_eq!(
            (0..50).map(|n| answered(relay, at(&address(n)), &hello, 20)).sum::<usize>(),
            100
        );
    }
}

#[test]
fn junk_uses_up_neither_hellos_allowance_nor_a_good_cookies_nor_a_bound_peers() {
    let relay = &mut Harness::new();
    let Pair { mut client, mut host, lease } = Pair::new(relay, 1);
    let mut junk = Pair::new(relay, 2).client;
    assert_eq!(answered(relay, client.address, &junk.packet(Kind::Ping, &[0; 28]), 1100), 1000);
    let wrong_cookie = junk.presenter.present([0; 16], 1, "").unwrap();
    assert_eq!(answered(relay, client.address, wrong_cookie.datagram(), 1), 0);
    let mut presentation = client.presentation(relay, &lease.sign(&issuer()));

    assert_eq!(answered(relay, client.address, &junk.hello(), 1100), 999);
    client.key = presentation
        .finish(&relay.answer(client.address, presentation.datagram()).unwrap())
        .unwrap()
        .tag_key;
    host.present(relay, &lease).unwrap();
    assert!(client.forward(relay, 100) && client.present(relay, &lease).is_ok());
}

#[test]
fn cookies_for_tagged_packets_are_capped_for_the_whole_relay() {
    let relay = &mut Harness::with(|settings| settings.cookies_per_sec = 50);
    let mut peer = Pair::new(relay, 1).client;
    assert_eq!(answered(relay, peer.address, &peer.packet(Kind::Forward, &[0; 17]), 1), 0);
    let packet = peer.packet(Kind::Forward, &[0; 18]);
    assert_eq!(
        (0..200)
            .map(|n| answered(relay, at(&format!("198.18.{n}.1:1")), &packet, 1))
            .sum::<usize>(),
        50
    );
    assert_eq!(answered(relay, peer.address, &peer.hello(), 1), 1);
}

#[test]
fn after_ten_invalid_leases_an_address_is_told_less_but_a_valid_lease_binds() {
    let relay = &mut Harness::new();
    assert_eq!(
        offend(relay, at("192.0.2.1:1"), 12)[9..],
        [RejectCode::Invalid, RejectCode::RateLimited, RejectCode::RateLimited]
    );
    assert_eq!(binds_from(relay, "192.0.2.1:2"), Ok(()));
    assert_eq!(offend(relay, at("192.0.2.2:1"), 1), [RejectCode::Invalid]);
    relay.advance(secs(60));
    assert_eq!(offend(relay, at("192.0.2.1:1"), 1), [RejectCode::Invalid]);
}

#[test]
fn held_sessions_are_served_first_and_offenders_last() {
    let relay = &mut Harness::new();
    offend(relay, at("192.0.2.1:1"), 10);
    let (mut behind_nat, mut offender) = (Pair::new(relay, 1), Pair::new(relay, 2));
    (behind_nat.client.address, offender.client.address) = (at("192.0.2.1:2"), at("192.0.2.1:3"));
    let mut pairs = [offender, Pair::new(relay, 3), behind_nat.bind(relay), Pair::bound(relay, 4)];
    relay.handshaker_busy = true;
    // The second from behind the NAT comes too soon to be promoted again.
    for index in [0, 1, 2, 2, 3] {
        let Pair { client, lease, .. } = &mut pairs[index];
        let presentation = client.presentation(relay, &lease.sign(&issuer()));
        relay.receive(client.address, presentation.datagram());
    }
    relay.handshaker_busy = false;
    relay.settle();
    assert!(
        relay
            .sent
            .iter()
            .map(|(to, _)| *to)
            .eq([2, 3, 1, 0, 2].map(|index| pairs[index].client.address))
    );
}

#[test]
fn handshake_queues_are_bounded_for_each_socket_and_in_all() {
    let relay = &mut Harness::new();
    relay.handshaker_busy = true;
    let mut peer = Pair::new(relay, 1).client;
    for port in 1..=40 {
        peer.address.set_port(port);
        let presentation = peer.presentation(relay, "");
        answered(relay, peer.address, presentation.datagram(), 40);
        assert_eq!(
            relay.dropped(DropReason::QueueFull),
            u64::from(40 * port - (32 * port).min(512))
        );
    }
    relay.handshaker_busy = false;
    relay.settle();
    assert!((10 + 4 * 16..200).contains(&relay.sent.len()), "{}", relay.sent.len());

    relay.handshaker_busy = true;
    let before = relay.dropped(DropReason::QueueFull);
    for n in 0..40 {
        peer.address = at(&format!("198.18.{n}.1:1"));
        let presentation = peer.presentation(relay, "");
        answered(relay, peer.address, presentation.datagram(), 32);
    }
    assert_eq!(relay.dropped(DropReason::QueueFull) - before, 40 * 32 - 1024);
}

#[test]
fn a_newcomer_to_a_full_queue_waits_for_one_presentation_from_each_other_source() {
    let relay = &mut Harness::new();
    relay.handshaker_busy = true;
    let mut peer = Pair::new(relay, 1).client;
    let mut present = |relay: &mut Harness, n: usize, times| {
        peer.address = at(&format!("198.{}.{}.1:1", 18 + n / 256, n % 256));
        let presentation = peer.presentation(relay, "");
        answered(relay, peer.address, presentation.datagram(), times);
        peer.address
    };
    let served = |relay: &mut Harness| -> Vec<_> {
        std::iter::from_fn(|| relay.handshakes.pop()).map(|it| it.from.peer(false)).collect()
    };
    let flood: Vec<_> = (0..200).map(|n| present(relay, n, 32)).collect();
    let newcomer = present(relay, 200, 1);
    let request = served(relay);
    assert_eq!((request.len(), &request[..200], request[200]), (1024, &flood[..], newcomer));
    assert_eq!(relay.dropped(DropReason::QueueFull), 200 * 32 + 1 - 1024);

    // Nobody loses their only place.
    let crowd: Vec<_> = (0..1025).map(|n| present(relay, n, 1)).collect();
    assert_eq!(served(relay), crowd[..1024]);
}

#[test]
fn a_peer_that_floods_its_own_stale_presentation_keeps_nobody_out() {
    let relay = &mut Harness::new();
    let (Pair { mut client, lease, .. }, mut newcomer) =
        (Pair::bound(relay, 1), Pair::new(relay, 2));
    client.attempt = 0;
    let stale = client.presentation(relay, &lease.sign(&issuer()));
    let fresh = newcomer.client.presentation(relay, &newcomer.lease.sign(&issuer()));
    // Its place in the queue while the flood still has top priority, and once it has lost it.
    for place in [14, 1] {
        relay.handshaker_busy = true;
        answered(relay, client.address, stale.datagram(), 32);
        relay.receive(newcomer.client.address, fresh.datagram());
        let queue: Vec<_> = std::iter::from_fn(|| relay.handshakes.pop())
            .map(|presented| presented.from.peer(false))
            .collect();
        assert_eq!(queue.iter().position(|from| *from == newcomer.client.address), Some(place));
        relay.handshaker_busy = false;
        answered(relay, client.address, stale.datagram(), 100);
        relay.advance(secs(1));
    }
}

#[test]
fn a_subnet_is_blocked_by_many_offenders_and_never_by_one() {
    let relay = &mut Harness::with(|settings| settings.subnet_invalid_per_min = 30);
    let mut held = Pair::bound(relay, 1);
    offend(relay, at("192.0.2.1:1"), 60);
    offend(relay, at("192.0.2.2:1"), 10);
    offend(relay, at("192.0.2.3:1"), 9);
    assert_eq!(binds_from(relay, "192.0.2.99:1"), Ok(()));
    offend(relay, at("192.0.2.3:1"), 1);
    assert_eq!(binds_from(relay, "192.0.2.99:2"), Err(RejectCode::RateLimited));
    assert_eq!(binds_from(relay, "192.0.3.99:2"), Ok(()));
    held.client.address = at("192.0.2.99:3");
    assert!(held.client.present(relay, &held.lease).is_ok());
    relay.advance(secs(599));
    assert_eq!(binds_from(relay, "192.0.2.99:4"), Err(RejectCode::RateLimited));
    relay.advance(secs(1));
    assert_eq!(binds_from(relay, "192.0.2.99:5"), Ok(()));
}

#[test]
fn two_hundred_peers_share_an_address_with_a_broken_one() {
    let relay = &mut Harness::new();
    for number in 1..=100 {
        offend(relay, at("192.0.2.1:1"), 6);
        let mut pair = Pair::new(relay, number);
        (pair.client.address, pair.host.address) =
            (([192, 0, 2, 1], 1000 + number).into(), ([192, 0, 2, 1], 2000 + number).into());
        assert!(pair.bind(relay).client.forward(relay, 100));
        relay.advance(secs(1) / 20);
    }
}

#[test]
fn a_presentation_at_the_wrong_worker_starts_no_second_copy_of_the_session() {
    let relay = &mut Harness::new();
    relay.forwarder = Forwarder::new(0, Arc::new(Shared::new(2)), Settings::default().limits());
    let mut peer = Pair::new(relay, 1).client;
    peer.presenter.session = SessionId::from_bytes([1; 16]);
    let presentation = peer.presentation(relay, "");
    assert_eq!(relay.receive(peer.address, presentation.datagram()), []);
    assert_eq!(relay.dropped(DropReason::Misdirected), 1);
}
