//! Cookies, and the limits on addresses that are not bound.

use std::net::SocketAddr;
use std::sync::Arc;

use wavry_protocol::packet::{Kind, RejectCode};
use wavry_protocol::{Role, SessionId};

use super::rig::*;
use crate::Settings;
use crate::engine::{DropReason, Forwarder, Note, Shared};

fn answered(rig: &mut Rig, from: SocketAddr, datagram: &[u8], times: usize) -> usize {
    (0..times).filter(|_| rig.answer(from, datagram).is_some()).count()
}

fn offend(rig: &mut Rig, address: SocketAddr, times: usize) -> Vec<RejectCode> {
    let mut peer = Peer { address, ..Pair::new(rig, 0).client };
    let junk = [&peer.presentation(rig, "").datagram()[..36], &[1; 104]].concat();
    (0..times)
        .map(|_| RejectCode::from_wire(rig.answer(address, &junk).unwrap()[37].into()).unwrap())
        .collect()
}

fn binds_from(rig: &mut Rig, address: &str) -> Result<(), RejectCode> {
    let Pair { client, lease, .. } = Pair::new(rig, 0);
    Peer { address: at(address), ..client }.present(rig, &lease).map(drop)
}

#[test]
fn a_hello_leaves_no_state() {
    let rig = &mut Rig::new();
    Pair::new(rig, 1).client.cookie(rig);
    assert!(rig.forwarder.is_empty() && rig.next_timer().is_none() && rig.notes.is_empty());
}

#[test]
fn a_cookie_is_for_one_address_port_session_and_role() {
    let rig = &mut Rig::new();
    let Pair { client, lease, .. } = Pair::new(rig, 1);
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
            client.presenter.present(other.cookie(rig), 1, &lease.sign(&issuer())).unwrap();
        assert_eq!(
            rig.answer(client.address, presentation.datagram()).unwrap()[2],
            Kind::Cookie as u8
        );
    }
    assert_eq!((rig.dropped(DropReason::BadCookie), rig.notes.len()), (4, 0));
}

#[test]
fn a_cookie_lasts_through_the_next_minute_only() {
    for (wait, answer) in [(119, Kind::LeaseAck), (120, Kind::Cookie)] {
        let rig = &mut Rig::new();
        let Pair { mut client, lease, .. } = Pair::new(rig, 1);
        let presentation = client.presentation(rig, &lease.sign(&issuer()));
        rig.advance(secs(wait));
        assert_eq!(rig.answer(client.address, presentation.datagram()).unwrap()[2], answer as u8);
    }
}

#[test]
fn an_address_gets_a_thousand_answers_a_second_however_it_is_written() {
    for (first, same_source) in
        [("192.0.2.1:1", "[::ffff:192.0.2.1]:2"), ("[2001:db8::1]:1", "[2001:db8::ffff:0:0:2]:1")]
    {
        let rig = &mut Rig::new();
        let hello = Pair::new(rig, 1).client.hello();
        assert_eq!(answered(rig, at(first), &hello, 1100), 1000);
        assert_eq!(rig.receive(at(same_source), &hello), []);
        assert_eq!(rig.dropped(DropReason::SourceLimit), 101);
        assert!(matches!(rig.notes[..], [Note::SourceLimited { .. }]));
        rig.advance(secs(1) / 10);
        assert_eq!(answered(rig, at(first), &hello, 1000), 100);
    }
}

#[test]
fn an_address_is_limited_in_bytes_too() {
    let rig = &mut Rig::with(|settings| settings.source_bytes_per_sec = 100_000);
    let hello = [&Pair::new(rig, 1).client.hello()[..], &[0; 936]].concat();
    assert_eq!(answered(rig, at("192.0.2.1:1"), &hello, 200), 100);
}

#[test]
fn a_subnet_gets_ten_addresses_worth() {
    let patterns: [fn(usize) -> String; 2] =
        [|n| format!("192.0.2.{n}:1"), |n| format!("[2001:db8:0:{n}::1]:1")];
    for address in patterns {
        let rig = &mut Rig::with(|settings| settings.source_packets_per_sec = 10);
        let hello = Pair::new(rig, 1).client.hello();
        assert_eq!((0..50).map(|n| answered(rig, at(&address(n)), &hello, 20)).sum::<usize>(), 100);
    }
}

#[test]
fn junk_uses_up_neither_hellos_allowance_nor_a_good_cookies_nor_a_bound_peers() {
    let rig = &mut Rig::new();
    let Pair { mut client, mut host, lease } = Pair::new(rig, 1);
    let mut junk = Pair::new(rig, 2).client;
    assert_eq!(answered(rig, client.address, &junk.packet(Kind::Ping, &[0; 28]), 1100), 1000);
    let wrong_cookie = junk.presenter.present([0; 16], 1, "").unwrap();
    assert_eq!(answered(rig, client.address, wrong_cookie.datagram(), 1), 0);
    let mut presentation = client.presentation(rig, &lease.sign(&issuer()));

    assert_eq!(answered(rig, client.address, &junk.hello(), 1100), 999);
    client.key = presentation
        .finish(&rig.answer(client.address, presentation.datagram()).unwrap())
        .unwrap()
        .tag_key;
    host.present(rig, &lease).unwrap();
    assert!(client.forward(rig, 100) && client.present(rig, &lease).is_ok());
}

#[test]
fn cookies_for_tagged_packets_are_capped_for_the_whole_relay() {
    let rig = &mut Rig::with(|settings| settings.cookies_per_sec = 50);
    let mut peer = Pair::new(rig, 1).client;
    assert_eq!(answered(rig, peer.address, &peer.packet(Kind::Forward, &[0; 17]), 1), 0);
    let packet = peer.packet(Kind::Forward, &[0; 18]);
    assert_eq!(
        (0..200).map(|n| answered(rig, at(&format!("198.18.{n}.1:1")), &packet, 1)).sum::<usize>(),
        50
    );
    assert_eq!(answered(rig, peer.address, &peer.hello(), 1), 1);
}

#[test]
fn after_ten_invalid_leases_an_address_is_told_less_but_a_valid_lease_binds() {
    let rig = &mut Rig::new();
    assert_eq!(
        offend(rig, at("192.0.2.1:1"), 12)[9..],
        [RejectCode::Invalid, RejectCode::RateLimited, RejectCode::RateLimited]
    );
    assert_eq!(binds_from(rig, "192.0.2.1:2"), Ok(()));
    assert_eq!(offend(rig, at("192.0.2.2:1"), 1), [RejectCode::Invalid]);
    rig.advance(secs(60));
    assert_eq!(offend(rig, at("192.0.2.1:1"), 1), [RejectCode::Invalid]);
}

#[test]
fn held_sessions_are_served_first_and_offenders_last() {
    let rig = &mut Rig::new();
    offend(rig, at("192.0.2.1:1"), 10);
    let (mut behind_nat, mut offender) = (Pair::new(rig, 1), Pair::new(rig, 2));
    (behind_nat.client.address, offender.client.address) = (at("192.0.2.1:2"), at("192.0.2.1:3"));
    let mut pairs = [offender, Pair::new(rig, 3), behind_nat.bind(rig), Pair::bound(rig, 4)];
    rig.clerk_busy = true;
    // The second from behind the NAT comes too soon to be favoured again.
    for index in [0, 1, 2, 2, 3] {
        let Pair { client, lease, .. } = &mut pairs[index];
        let presentation = client.presentation(rig, &lease.sign(&issuer()));
        rig.receive(client.address, presentation.datagram());
    }
    rig.clerk_busy = false;
    rig.settle();
    assert!(
        rig.sent
            .iter()
            .map(|(to, _)| *to)
            .eq([2, 3, 1, 0, 2].map(|index| pairs[index].client.address))
    );
}

#[test]
fn lanes_are_bounded_for_each_socket_and_in_all() {
    let rig = &mut Rig::new();
    rig.clerk_busy = true;
    let mut peer = Pair::new(rig, 1).client;
    for port in 1..=40 {
        peer.address.set_port(port);
        let presentation = peer.presentation(rig, "");
        answered(rig, peer.address, presentation.datagram(), 40);
        assert_eq!(rig.dropped(DropReason::QueueFull), u64::from(40 * port - (32 * port).min(512)));
    }
    rig.clerk_busy = false;
    rig.settle();
    assert!((10 + 4 * 16..200).contains(&rig.sent.len()), "{}", rig.sent.len());

    rig.clerk_busy = true;
    let before = rig.dropped(DropReason::QueueFull);
    for n in 0..40 {
        peer.address = at(&format!("198.18.{n}.1:1"));
        let presentation = peer.presentation(rig, "");
        answered(rig, peer.address, presentation.datagram(), 32);
    }
    assert_eq!(rig.dropped(DropReason::QueueFull) - before, 40 * 32 - 1024);
}

#[test]
fn a_newcomer_to_a_full_lane_waits_for_one_presentation_from_each_other_source() {
    let rig = &mut Rig::new();
    rig.clerk_busy = true;
    let mut peer = Pair::new(rig, 1).client;
    let mut present = |rig: &mut Rig, n: usize, times| {
        peer.address = at(&format!("198.{}.{}.1:1", 18 + n / 256, n % 256));
        let presentation = peer.presentation(rig, "");
        answered(rig, peer.address, presentation.datagram(), times);
        peer.address
    };
    let served = |rig: &mut Rig| -> Vec<_> {
        std::iter::from_fn(|| rig.lanes.pop()).map(|it| it.from.peer(false)).collect()
    };
    let flood: Vec<_> = (0..200).map(|n| present(rig, n, 32)).collect();
    let newcomer = present(rig, 200, 1);
    let order = served(rig);
    assert_eq!((order.len(), &order[..200], order[200]), (1024, &flood[..], newcomer));
    assert_eq!(rig.dropped(DropReason::QueueFull), 200 * 32 + 1 - 1024);

    // Nobody loses their only place.
    let crowd: Vec<_> = (0..1025).map(|n| present(rig, n, 1)).collect();
    assert_eq!(served(rig), crowd[..1024]);
}

#[test]
fn a_peer_that_floods_its_own_stale_presentation_keeps_nobody_out() {
    let rig = &mut Rig::new();
    let (Pair { mut client, lease, .. }, mut newcomer) = (Pair::bound(rig, 1), Pair::new(rig, 2));
    client.attempt = 0;
    let stale = client.presentation(rig, &lease.sign(&issuer()));
    let fresh = newcomer.client.presentation(rig, &newcomer.lease.sign(&issuer()));
    // Its place in the queue while the flood still has the first lane, and once it has lost it.
    for place in [14, 1] {
        rig.clerk_busy = true;
        answered(rig, client.address, stale.datagram(), 32);
        rig.receive(newcomer.client.address, fresh.datagram());
        let queue: Vec<_> = std::iter::from_fn(|| rig.lanes.pop())
            .map(|presented| presented.from.peer(false))
            .collect();
        assert_eq!(queue.iter().position(|from| *from == newcomer.client.address), Some(place));
        rig.clerk_busy = false;
        answered(rig, client.address, stale.datagram(), 100);
        rig.advance(secs(1));
    }
}

#[test]
fn a_subnet_is_blocked_by_many_offenders_and_never_by_one() {
    let rig = &mut Rig::with(|settings| settings.subnet_invalid_per_min = 30);
    let mut held = Pair::bound(rig, 1);
    offend(rig, at("192.0.2.1:1"), 60);
    offend(rig, at("192.0.2.2:1"), 10);
    offend(rig, at("192.0.2.3:1"), 9);
    assert_eq!(binds_from(rig, "192.0.2.99:1"), Ok(()));
    offend(rig, at("192.0.2.3:1"), 1);
    assert_eq!(binds_from(rig, "192.0.2.99:2"), Err(RejectCode::RateLimited));
    assert_eq!(binds_from(rig, "192.0.3.99:2"), Ok(()));
    held.client.address = at("192.0.2.99:3");
    assert!(held.client.present(rig, &held.lease).is_ok());
    rig.advance(secs(599));
    assert_eq!(binds_from(rig, "192.0.2.99:4"), Err(RejectCode::RateLimited));
    rig.advance(secs(1));
    assert_eq!(binds_from(rig, "192.0.2.99:5"), Ok(()));
}

#[test]
fn two_hundred_peers_share_an_address_with_a_broken_one() {
    let rig = &mut Rig::new();
    for number in 1..=100 {
        offend(rig, at("192.0.2.1:1"), 6);
        let mut pair = Pair::new(rig, number);
        (pair.client.address, pair.host.address) =
            (([192, 0, 2, 1], 1000 + number).into(), ([192, 0, 2, 1], 2000 + number).into());
        assert!(pair.bind(rig).client.forward(rig, 100));
        rig.advance(secs(1) / 20);
    }
}

#[test]
fn a_presentation_at_the_wrong_worker_starts_no_second_copy_of_the_session() {
    let rig = &mut Rig::new();
    rig.forwarder = Forwarder::new(0, Arc::new(Shared::new(2)), Settings::default().limits());
    let mut peer = Pair::new(rig, 1).client;
    peer.presenter.session = SessionId::from_bytes([1; 16]);
    let presentation = peer.presentation(rig, "");
    assert_eq!(rig.receive(peer.address, presentation.datagram()), []);
    assert_eq!(rig.dropped(DropReason::Misdirected), 1);
}
