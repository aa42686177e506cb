//! Peers that are bound through a TCP connection.

use std::net::SocketAddr;

use wavry_protocol::packet::Kind;

use super::harness::*;
use crate::engine::{ConnectionId, DropReason, Path};

fn connection(number: u32) -> SocketAddr {
    Path::over_tcp(at("[2001:db8::7]:1").ip(), ConnectionId::new(number)).peer(true)
}

fn bound_through(relay: &mut Harness, number: u32) -> Pair {
    let mut pair = Pair::new(relay, 1);
    pair.client.address = connection(number);
    pair.bind(relay)
}

#[test]
fn another_connection_from_the_same_address_shares_neither_cookie_nor_binding() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = bound_through(relay, 1);
    let presentation = client.presentation(relay, &lease.sign(&issuer()));
    client.address = connection(2);
    assert!(!client.forward(relay, 100));
    relay.receive(client.address, presentation.datagram());
    assert_eq!(
        [DropReason::UnboundAddress, DropReason::BadCookie].map(|it| relay.dropped(it)),
        [1, 1]
    );
}

#[test]
fn a_connection_is_held_only_while_its_peer_is_bound_through_it() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = bound_through(relay, 1);
    assert_eq!(relay.connections, [ConnectionId::new(1)]);
    for (address, held) in [
        (connection(1), vec![ConnectionId::new(1)]),
        (connection(2), vec![ConnectionId::new(2)]),
        (at("192.0.2.1:1"), vec![]),
        (connection(3), vec![ConnectionId::new(3)]),
    ] {
        client.address = address;
        client.present(relay, &lease).unwrap();
        assert_eq!(relay.connections, held);
    }
    relay.advance(secs(61));
    assert_eq!(relay.connections, []);
}

#[test]
fn data_still_passes_once_from_the_connection_that_a_peer_has_left_and_nothing_else_does() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = bound_through(relay, 1);
    let [late, later] = [(); 2].map(|()| client.packet(Kind::Forward, &[1; 100]));
    let close = client.packet(Kind::Close, &[0; 2]);
    client.address = at("192.0.2.1:1");
    client.present(relay, &lease).unwrap();
    assert!((0..500).all(|_| client.forward(relay, 100)));

    let mut forged = late.clone();
    forged[30] ^= 1;
    let forwarded = |relay: &mut Harness, from, packet: &[u8]| {
        relay.receive(from, packet).iter().any(|(_, sent)| sent == packet)
    };
    assert!(!forwarded(relay, connection(1), &forged) && !forwarded(relay, connection(2), &late));
    assert!(!forwarded(relay, client.address, &late));
    assert!(forwarded(relay, connection(1), &late) && !forwarded(relay, connection(1), &late));
    relay.receive(connection(1), &close);
    assert!(client.forward(relay, 100));

    client.send(relay, Kind::Close, &[0; 2]);
    assert!(!forwarded(relay, connection(1), &later));
}
