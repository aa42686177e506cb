//! How sessions end.

use std::sync::Arc;
use std::time::Duration;

use wavry_protocol::SigningKey;
use wavry_protocol::packet::{Kind, RejectCode};

use super::harness::*;
use crate::engine::{DropReason, Request, Revoked, Trust};

fn closed(code: u8) -> Vec<(Kind, Vec<u8>)> {
    vec![(Kind::Close, vec![0, code])]
}

#[test]
fn forwarding_stops_at_exp_plus_the_skew_whatever_the_wall_clock_does() {
    let relay = &mut Harness::new();
    let mut pair = Pair::bound(relay, 1);
    relay.now.wall = relay.now.wall - secs(3600);
    pair.idle(relay, 329);
    assert!(pair.client.forward(relay, 100));
    // The packet comes before the timer has run.
    relay.now.mono = relay.now.mono + secs(1);
    assert!(!pair.client.forward(relay, 100));
    assert_eq!(relay.dropped(DropReason::Expired), 1);
    relay.advance(Duration::ZERO);
    assert_eq!((pair.client.notices(relay), pair.host.notices(relay)), (closed(1), closed(1)));
}

#[test]
fn a_renewal_by_either_peer_carries_key_and_window_past_the_first_lease() {
    let relay = &mut Harness::new();
    let mut pair = Pair::bound(relay, 1);
    pair.idle(relay, 240);
    let (key, packet) = (pair.host.key.clone(), pair.host.packet(Kind::Forward, &[]));
    relay.receive(pair.host.address, &packet);
    assert_eq!(pair.host.present(relay, &pair.renewal(relay)).unwrap().tag_key, key);
    assert_eq!(relay.receive(pair.host.address, &packet), []);
    pair.idle(relay, 329);
    assert!(pair.client.forward(relay, 100));
    pair.idle(relay, 1);
    assert!(!pair.client.forward(relay, 100));
}

#[test]
fn a_lone_peer_is_dropped_after_30_seconds() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = Pair::new(relay, 1);
    client.present(relay, &lease).unwrap();
    relay.advance(secs(29));
    client.present(relay, &lease).unwrap();
    assert_eq!(client.notices(relay), []);
    relay.advance(secs(1));
    assert_eq!((client.notices(relay), relay.shared.sessions()), (closed(8), 0));
}

#[test]
fn a_silent_peer_is_unbound_after_a_minute_and_can_bind_again_with_its_key() {
    let relay = &mut Harness::new();
    let Pair { mut client, mut host, lease } = Pair::bound(relay, 1);
    let key = host.key.clone();
    relay.advance(secs(59));
    assert!(client.forward(relay, 100));
    relay.advance(secs(1));
    assert_eq!((client.notices(relay), host.notices(relay)), (vec![], closed(8)));
    assert!(!client.forward(relay, 100));
    assert_eq!(host.present(relay, &lease).unwrap().tag_key, key);
    assert!(client.forward(relay, 100));
    assert_eq!(host.send(relay, Kind::Ping, &[0; 28])[0].1[20..28], 2_u64.to_be_bytes());
}

#[test]
fn a_peers_close_unbinds_it_alone_and_is_not_passed_on() {
    let relay = &mut Harness::new();
    let Pair { mut client, mut host, .. } = Pair::bound(relay, 1);
    assert_eq!(client.send(relay, Kind::Close, &[0, 0]), []);
    relay.advance(secs(45));
    assert!(!host.forward(relay, 100) && !client.forward(relay, 100));
    assert_eq!(host.send(relay, Kind::Ping, &[0; 28])[0].1[2], Kind::Pong as u8);
}

#[test]
fn revoking_a_session_or_any_of_its_leases_ends_it_and_its_renewals() {
    for by_jti in [false, true] {
        let relay = &mut Harness::new();
        let (mut pair, mut bystander) = (Pair::bound(relay, 1), Pair::bound(relay, 2));
        pair.client.present(relay, &pair.renewal(relay)).unwrap();
        relay.revoke(|revoked| {
            _ = if by_jti {
                revoked.jtis.insert(pair.lease.jti)
            } else {
                revoked.sessions.insert(pair.lease.session_id)
            }
        });
        assert_eq!((pair.client.notices(relay), pair.host.notices(relay)), (closed(5), closed(5)));
        assert!(!pair.client.forward(relay, 100) && bystander.client.forward(relay, 100));
        assert_eq!((relay.dropped(DropReason::Revoked), relay.shared.sessions()), (1, 1));
        for _ in 0..3 {
            assert_eq!(pair.host.present(relay, &pair.renewal(relay)), Err(RejectCode::Revoked));
            relay.advance(secs(300));
        }
    }
}

#[test]
fn a_long_session_is_still_revoked_by_its_first_lease() {
    let relay = &mut Harness::new();
    let mut pair = Pair::bound(relay, 1);
    for _ in 0..40 {
        pair.idle(relay, 20);
        pair.client.present(relay, &pair.renewal(relay)).unwrap();
    }
    relay.revoke(|revoked| _ = revoked.jtis.insert(pair.lease.jti));
    assert!(!pair.client.forward(relay, 100));
}

#[test]
fn a_lease_revoked_before_it_is_seen_is_refused() {
    let relay = &mut Harness::new();
    let (mut first, mut second, mut live) =
        (Pair::new(relay, 1), Pair::new(relay, 2), Pair::bound(relay, 3));
    let renewal = live.renewal(relay);
    relay.revoke(|revoked| {
        revoked.sessions.insert(first.lease.session_id);
        revoked.jtis.extend([second.lease.jti, renewal.jti]);
    });
    assert_eq!(first.client.present(relay, &first.lease), Err(RejectCode::Revoked));
    assert_eq!(second.client.present(relay, &second.lease), Err(RejectCode::Revoked));
    assert_eq!(second.host.present(relay, &second.renewal(relay)), Err(RejectCode::Revoked));
    let presentation = live.client.presentation(relay, &renewal.sign(&issuer()));
    relay.receive(live.client.address, presentation.datagram());
    assert!(!live.host.forward(relay, 100));
}

#[test]
fn revoking_a_key_ends_its_sessions_until_they_bring_another_keys_lease() {
    let relay = &mut Harness::new();
    let (mut pair, standby) = (Pair::bound(relay, 1), SigningKey::generate());
    let revoked = Revoked { kids: [issuer().public_key().kid()].into(), ..Revoked::default() };
    relay.submit(Request::Trust(Arc::new(Trust::in_keys(
        &[issuer().public_key(), standby.public_key()],
        revoked,
    ))));
    assert_eq!(pair.host.notices(relay), closed(5));
    assert_eq!(pair.client.present(relay, &pair.lease), Err(RejectCode::Revoked));
    let token = pair.renewal(relay).sign(&standby);
    pair.client.present_token(relay, &token).unwrap();
    pair.host.present_token(relay, &token).unwrap();
    assert!(pair.client.forward(relay, 100));
}

#[test]
fn a_drain_warns_every_second_keeps_forwarding_and_takes_nobody_new() {
    let relay = &mut Harness::new();
    let (mut pair, mut newcomer) = (Pair::bound(relay, 1), Pair::new(relay, 2));
    relay.submit(Request::Drain { until: relay.now.mono + secs(5) });
    relay.advance(secs(2));
    assert_eq!(
        pair.host.notices(relay),
        [5000_u32, 4000, 3000].map(|millis| (Kind::Drain, millis.to_be_bytes().to_vec()))
    );
    assert_eq!(newcomer.client.present(relay, &newcomer.lease), Err(RejectCode::Full));
    assert!(
        pair.client.present(relay, &pair.renewal(relay)).is_ok() && pair.client.forward(relay, 100)
    );
    relay.submit(Request::Stop);
    assert_eq!(pair.host.notices(relay), closed(9));
}

#[test]
fn an_ended_session_leaves_no_state_and_no_timer() {
    let relay = &mut Harness::new();
    assert_eq!(relay.next_timer(), None);
    let (mut renewed, revoked) = (Pair::bound(relay, 1), Pair::bound(relay, 2));
    relay.revoke(|list| _ = list.jtis.insert(revoked.lease.jti));
    for _ in 0..4 {
        renewed.idle(relay, 240);
        renewed.client.present(relay, &renewed.renewal(relay)).unwrap();
    }
    assert_eq!(relay.shared.jtis.len(), 6);
    relay.advance(secs(400));
    assert!(relay.forwarder.is_empty() && relay.shared.jtis.is_empty());
    assert_eq!((relay.next_timer(), relay.shared.held.taken()), (None, 0));
}
