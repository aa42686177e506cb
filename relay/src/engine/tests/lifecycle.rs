//! How sessions end.

use std::sync::Arc;
use std::time::Duration;

use wavry_protocol::SigningKey;
use wavry_protocol::packet::{Kind, RejectCode};

use super::rig::*;
use crate::engine::{DropReason, Order, Revoked, Trust};

fn closed(code: u8) -> Vec<(Kind, Vec<u8>)> {
    vec![(Kind::Close, vec![0, code])]
}

#[test]
fn forwarding_stops_at_exp_plus_the_skew_whatever_the_wall_clock_does() {
    let rig = &mut Rig::new();
    let mut pair = Pair::bound(rig, 1);
    rig.now.wall = rig.now.wall - secs(3600);
    pair.idle(rig, 329);
    assert!(pair.client.forward(rig, 100));
    // The packet comes before the timer has run.
    rig.now.moment = rig.now.moment + secs(1);
    assert!(!pair.client.forward(rig, 100));
    assert_eq!(rig.dropped(DropReason::Expired), 1);
    rig.advance(Duration::ZERO);
    assert_eq!((pair.client.notices(rig), pair.host.notices(rig)), (closed(1), closed(1)));
}

#[test]
fn a_renewal_by_either_peer_carries_key_and_window_past_the_first_lease() {
    let rig = &mut Rig::new();
    let mut pair = Pair::bound(rig, 1);
    pair.idle(rig, 240);
    let (key, packet) = (pair.host.key.clone(), pair.host.packet(Kind::Forward, &[]));
    rig.receive(pair.host.address, &packet);
    assert_eq!(pair.host.present(rig, &pair.renewal(rig)).unwrap().tag_key, key);
    assert_eq!(rig.receive(pair.host.address, &packet), []);
    pair.idle(rig, 329);
    assert!(pair.client.forward(rig, 100));
    pair.idle(rig, 1);
    assert!(!pair.client.forward(rig, 100));
}

#[test]
fn a_lone_peer_is_dropped_after_30_seconds() {
    let rig = &mut Rig::new();
    let Pair { mut client, lease, .. } = Pair::new(rig, 1);
    client.present(rig, &lease).unwrap();
    rig.advance(secs(29));
    client.present(rig, &lease).unwrap();
    assert_eq!(client.notices(rig), []);
    rig.advance(secs(1));
    assert_eq!((client.notices(rig), rig.shared.sessions()), (closed(8), 0));
}

#[test]
fn a_silent_peer_is_unbound_after_a_minute_and_can_bind_again_with_its_key() {
    let rig = &mut Rig::new();
    let Pair { mut client, mut host, lease } = Pair::bound(rig, 1);
    let key = host.key.clone();
    rig.advance(secs(59));
    assert!(client.forward(rig, 100));
    rig.advance(secs(1));
    assert_eq!((client.notices(rig), host.notices(rig)), (vec![], closed(8)));
    assert!(!client.forward(rig, 100));
    assert_eq!(host.present(rig, &lease).unwrap().tag_key, key);
    assert!(client.forward(rig, 100));
    assert_eq!(host.send(rig, Kind::Ping, &[0; 28])[0].1[20..28], 2_u64.to_be_bytes());
}

#[test]
fn a_peers_close_unbinds_it_alone_and_is_not_passed_on() {
    let rig = &mut Rig::new();
    let Pair { mut client, mut host, .. } = Pair::bound(rig, 1);
    assert_eq!(client.send(rig, Kind::Close, &[0, 0]), []);
    rig.advance(secs(45));
    assert!(!host.forward(rig, 100) && !client.forward(rig, 100));
    assert_eq!(host.send(rig, Kind::Ping, &[0; 28])[0].1[2], Kind::Pong as u8);
}

#[test]
fn revoking_a_session_or_any_of_its_leases_ends_it_and_its_renewals() {
    for by_jti in [false, true] {
        let rig = &mut Rig::new();
        let (mut pair, mut bystander) = (Pair::bound(rig, 1), Pair::bound(rig, 2));
        pair.client.present(rig, &pair.renewal(rig)).unwrap();
        rig.revoke(|revoked| {
            _ = if by_jti {
                revoked.jtis.insert(pair.lease.jti)
            } else {
                revoked.sessions.insert(pair.lease.session_id)
            }
        });
        assert_eq!((pair.client.notices(rig), pair.host.notices(rig)), (closed(5), closed(5)));
        assert!(!pair.client.forward(rig, 100) && bystander.client.forward(rig, 100));
        assert_eq!((rig.dropped(DropReason::Revoked), rig.shared.sessions()), (1, 1));
        for _ in 0..3 {
            assert_eq!(pair.host.present(rig, &pair.renewal(rig)), Err(RejectCode::Revoked));
            rig.advance(secs(300));
        }
    }
}

#[test]
fn a_long_session_is_still_revoked_by_its_first_lease() {
    let rig = &mut Rig::new();
    let mut pair = Pair::bound(rig, 1);
    for _ in 0..40 {
        pair.idle(rig, 20);
        pair.client.present(rig, &pair.renewal(rig)).unwrap();
    }
    rig.revoke(|revoked| _ = revoked.jtis.insert(pair.lease.jti));
    assert!(!pair.client.forward(rig, 100));
}

#[test]
fn a_lease_revoked_before_it_is_seen_is_refused() {
    let rig = &mut Rig::new();
    let (mut first, mut second, mut live) =
        (Pair::new(rig, 1), Pair::new(rig, 2), Pair::bound(rig, 3));
    let renewal = live.renewal(rig);
    rig.revoke(|revoked| {
        revoked.sessions.insert(first.lease.session_id);
        revoked.jtis.extend([second.lease.jti, renewal.jti]);
    });
    assert_eq!(first.client.present(rig, &first.lease), Err(RejectCode::Revoked));
    assert_eq!(second.client.present(rig, &second.lease), Err(RejectCode::Revoked));
    assert_eq!(second.host.present(rig, &second.renewal(rig)), Err(RejectCode::Revoked));
    let presentation = live.client.presentation(rig, &renewal.sign(&issuer()));
    rig.receive(live.client.address, presentation.datagram());
    assert!(!live.host.forward(rig, 100));
}

#[test]
fn revoking_a_key_ends_its_sessions_until_they_bring_another_keys_lease() {
    let rig = &mut Rig::new();
    let (mut pair, standby) = (Pair::bound(rig, 1), SigningKey::generate());
    let revoked = Revoked { kids: [issuer().public_key().kid()].into(), ..Revoked::default() };
    rig.order(Order::Trust(Arc::new(Trust::in_keys(
        &[issuer().public_key(), standby.public_key()],
        revoked,
    ))));
    assert_eq!(pair.host.notices(rig), closed(5));
    assert_eq!(pair.client.present(rig, &pair.lease), Err(RejectCode::Revoked));
    let token = pair.renewal(rig).sign(&standby);
    pair.client.present_token(rig, &token).unwrap();
    pair.host.present_token(rig, &token).unwrap();
    assert!(pair.client.forward(rig, 100));
}

#[test]
fn a_drain_warns_every_second_keeps_forwarding_and_takes_nobody_new() {
    let rig = &mut Rig::new();
    let (mut pair, mut newcomer) = (Pair::bound(rig, 1), Pair::new(rig, 2));
    rig.order(Order::Drain { until: rig.now.moment + secs(5) });
    rig.advance(secs(2));
    assert_eq!(
        pair.host.notices(rig),
        [5000_u32, 4000, 3000].map(|millis| (Kind::Drain, millis.to_be_bytes().to_vec()))
    );
    assert_eq!(newcomer.client.present(rig, &newcomer.lease), Err(RejectCode::Full));
    assert!(pair.client.present(rig, &pair.renewal(rig)).is_ok() && pair.client.forward(rig, 100));
    rig.order(Order::Stop);
    assert_eq!(pair.host.notices(rig), closed(9));
}

#[test]
fn an_ended_session_leaves_no_state_and_no_timer() {
    let rig = &mut Rig::new();
    assert_eq!(rig.next_timer(), None);
    let (mut renewed, revoked) = (Pair::bound(rig, 1), Pair::bound(rig, 2));
    rig.revoke(|list| _ = list.jtis.insert(revoked.lease.jti));
    for _ in 0..4 {
        renewed.idle(rig, 240);
        renewed.client.present(rig, &renewed.renewal(rig)).unwrap();
    }
    assert_eq!(rig.shared.jtis.len(), 6);
    rig.advance(secs(400));
    assert!(rig.forwarder.is_empty() && rig.shared.jtis.is_empty());
    assert_eq!((rig.next_timer(), rig.shared.held.taken()), (None, 0));
}
