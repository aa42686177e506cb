//! Tagged packets.

use wavry_protocol::packet::{Content, Header, Kind, Packet};
use wavry_protocol::{Role, TagKey};

use super::harness::*;
use crate::engine::DropReason;

#[test]
fn a_packet_is_forwarded_unchanged_in_both_directions() {
    let relay = &mut Harness::new();
    let Pair { mut client, mut host, .. } = Pair::bound(relay, 1);
    let (there, back) = (client.packet(Kind::Forward, &[1; 1464]), host.packet(Kind::Forward, &[]));
    assert_eq!(relay.receive(client.address, &there), [(host.address, there)]);
    assert_eq!(relay.receive(host.address, &back), [(client.address, back)]);
    assert_eq!((relay.forwarder.counts.packets, relay.forwarder.counts.bytes), (2, 1536));
}

#[test]
fn replayed_packet_is_dropped() {
    let relay = &mut Harness::new();
    let mut client = Pair::bound(relay, 1).client;
    let packet = client.packet(Kind::Forward, &[1; 100]);
    assert_eq!(relay.receive(client.address, &packet).len(), 1);
    assert_eq!(relay.receive(client.address, &packet), []);
    assert_eq!(relay.dropped(DropReason::Replay), 1);
}

#[test]
fn the_window_is_as_wide_as_the_lease_says() {
    for size in [64, 128, 1024] {
        let relay = &mut Harness::new();
        let mut pair = Pair::new(relay, 1);
        pair.lease.seq_window = size.try_into().unwrap();
        let mut client = pair.bind(relay).client;
        for (seq, passes) in
            [(5000, true), (5000 - u64::from(size), false), (5001 - u64::from(size), true)]
        {
            client.seq = seq - 1;
            assert_eq!(client.forward(relay, 100), passes, "{size} {seq}");
        }
    }
}

#[test]
fn a_bad_tag_is_dropped_in_silence_and_does_not_move_the_window() {
    let relay = &mut Harness::new();
    let Pair { mut client, host, .. } = Pair::bound(relay, 1);
    for key in [TagKey::generate(), host.key] {
        let mut forger = Peer { key, seq: 1 << 40, ..client.clone() };
        assert_eq!(forger.send(relay, Kind::Forward, &[0; 100]), []);
        assert_eq!(forger.send(relay, Kind::Close, &[0, 0]), []);
    }
    assert_eq!(relay.dropped(DropReason::BadTag), 4);
    assert!(client.forward(relay, 100));
}

#[test]
fn a_good_tag_from_another_address_gets_a_cookie_and_moves_nothing() {
    let relay = &mut Harness::new();
    let mut client = Pair::bound(relay, 1).client;
    let packet = client.packet(Kind::Forward, &[0; 18]);
    for thief in [(client.address.ip(), 5001).into(), at("192.0.2.1:5000")] {
        let sent = relay.receive(thief, &packet);
        assert!(
            matches!(&sent[..], [(to, cookie)] if *to == thief && cookie[2] == Kind::Cookie as u8)
        );
    }
    assert_eq!(relay.dropped(DropReason::UnboundAddress), 2);
    assert_eq!(relay.receive(client.address, &packet)[0].1, packet);
}

#[test]
fn a_packet_marked_as_the_relays_own_is_dropped() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = Pair::bound(relay, 1);
    for kind in [Kind::Forward, Kind::Close, Kind::Pong, Kind::Drain, Kind::Hello, Kind::Cookie] {
        let packet =
            client.key.packet(&Header::to_peer(kind, Role::Client, lease.session_id), 9, &[0; 200]);
        assert_eq!(relay.receive(client.address, &packet), []);
    }
    assert_eq!(relay.dropped(DropReason::Malformed), 6);
    assert!(client.forward(relay, 100));
}

#[test]
fn a_ping_comes_back_as_a_pong_on_the_relays_own_counter() {
    let relay = &mut Harness::new();
    let mut host = Pair::bound(relay, 1).host;
    host.seq = 70;
    for seq in 1..=2 {
        let (to, pong) = host.send(relay, Kind::Ping, &[5; 900]).remove(0);
        let header = Header::to_peer(Kind::Pong, Role::Host, host.presenter.session);
        assert_eq!(
            Packet::parse(&pong),
            Ok(Packet { header, content: Content::Tagged { seq, body: &[5; 900] } })
        );
        assert!(to == host.address && host.key.verifies(&pong));
    }
}

#[test]
fn nothing_is_forwarded_until_the_other_peer_binds() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = Pair::new(relay, 1);
    client.present(relay, &lease).unwrap();
    assert_eq!(client.send(relay, Kind::Forward, &[0; 100]), []);
    assert_eq!(relay.dropped(DropReason::NoPeer), 1);
}

#[test]
fn no_mangled_packet_panics_or_draws_a_longer_answer() {
    let (relay, mut rng) = (&mut Harness::new(), fastrand::Rng::with_seed(11));
    let Pair { mut client, lease, .. } = Pair::bound(relay, 1);
    let presentation = client.presentation(relay, &lease.sign(&issuer())).datagram().to_vec();
    let samples = [
        client.hello().to_vec(),
        client.packet(Kind::Forward, &[0; 18]),
        client.packet(Kind::Ping, &[0; 28]),
        client.packet(Kind::Close, &[0, 0]),
        presentation,
    ];
    let mut answered = 0;
    for n in 0..20_000_u16 {
        let mut datagram = rng.choice(&samples).unwrap().clone();
        let index = rng.usize(..36);
        datagram[index] = rng.u8(..if index < 4 { 0x15 } else { 255 });
        datagram.resize(if rng.bool() { datagram.len() } else { rng.usize(..160) }, 0);
        let from = ([198, 18, (n >> 8) as u8, n as u8], 9).into();
        let sent = relay.receive(from, &datagram);
        assert!(
            sent.len() <= 1
                && sent.iter().all(|(to, answer)| *to == from && answer.len() <= datagram.len())
        );
        answered += sent.len();
    }
    assert!(answered > 5000);
    assert!(client.forward(relay, 100));
}
