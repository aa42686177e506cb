//! Presenting leases.

use std::sync::Arc;

use wavry_protocol::lease::Lease;
use wavry_protocol::packet::{Kind, RejectCode};
use wavry_protocol::*;

use super::harness::*;
use crate::engine::{DropReason, Event, Request, Revoked, Trust};

fn verdict(change: impl FnOnce(&mut Lease)) -> Result<(), RejectCode> {
    let relay = &mut Harness::new();
    let Pair { mut client, mut lease, .. } = Pair::new(relay, 1);
    change(&mut lease);
    let verdict = client.present(relay, &lease).map(drop);
    assert_eq!(relay.shared.sessions(), u32::from(verdict.is_ok()));
    assert_eq!(relay.shared.jtis.len(), usize::from(verdict.is_ok()));
    verdict
}

#[test]
fn the_acknowledgement_gives_the_leases_terms_and_a_key_for_each_peer() {
    let relay = &mut Harness::new();
    let Pair { mut client, mut host, lease } = Pair::new(relay, 1);
    relay.advance(secs(100));
    let terms = client.present(relay, &lease).unwrap();
    assert_eq!(
        (terms.expires_in, terms.soft.get(), terms.hard.get()),
        (secs(200), 51_200, 102_400)
    );
    relay.advance(secs(210));
    let late = host.present(relay, &lease).unwrap();
    assert!(late.expires_in.is_zero() && late.tag_key != terms.tag_key);
}

#[test]
fn a_lease_must_be_for_this_session_this_peer_and_this_relay() {
    assert_eq!(verdict(|_| {}), Ok(()));
    assert_eq!(verdict(|lease| lease.session_id = SessionId::random()), Err(RejectCode::Invalid));
    assert_eq!(verdict(|lease| lease.peers.reverse()), Err(RejectCode::Invalid));
    assert_eq!(
        verdict(|lease| lease.relay_id = RelayId::from_bytes([8; 32])),
        Err(RejectCode::WrongRelay)
    );
}

#[test]
fn a_lease_must_be_in_force_within_the_skew() {
    assert_eq!(verdict(|lease| lease.exp = lease.iat - secs(20)), Ok(()));
    assert_eq!(verdict(|lease| lease.exp = lease.iat - secs(30)), Err(RejectCode::Expired));
    assert_eq!(verdict(|lease| lease.nbf = lease.iat + secs(20)), Ok(()));
    assert_eq!(verdict(|lease| lease.nbf = lease.iat + secs(31)), Err(RejectCode::NotYetValid));
    assert_eq!(verdict(|lease| lease.exp = lease.iat + secs(901)), Err(RejectCode::Invalid));
}

#[test]
fn a_forged_or_unreadable_lease_is_invalid() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = Pair::new(relay, 1);
    let (genuine, unknown_key) = (lease.sign(&issuer()), lease.sign(&SigningKey::generate()));
    let borrowed_kid = format!(
        "{}.{}",
        unknown_key.rsplit_once('.').unwrap().0,
        genuine.rsplit_once('.').unwrap().1
    );
    for token in [&unknown_key, &borrowed_kid, "", "v4.public.AAAA"] {
        assert_eq!(client.present_token(relay, token), Err(RejectCode::Invalid));
    }
    client.presenter.relay_key = NoiseSecret::generate().public_key();
    assert_eq!(client.present_token(relay, &genuine), Err(RejectCode::Invalid));
}

#[test]
fn the_log_is_told_what_is_wrong_with_an_invalid_lease() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = Pair::new(relay, 1);
    let with_end = |exp| {
        let mut lease = lease.clone();
        lease.exp = exp;
        lease.sign(&issuer())
    };
    let tampered = lease.sign(&issuer()).replacen("v4.public.ey", "v4.public.ez", 1);
    for (token, cause) in [(tampered, "signature"), (with_end(lease.exp + secs(900)), "15 minutes")]
    {
        assert_eq!(client.present_token(relay, &token), Err(RejectCode::Invalid));
        assert!(
            matches!(relay.events.last(), Some(Event::Refused { why, .. }) if why.contains(cause))
        );
    }
}

#[test]
fn a_published_key_counts_only_between_its_dates() {
    let relay = &mut Harness::new();
    let (public_key, valid_from, valid_until) =
        (issuer().public_key(), relay.now.wall + secs(100), relay.now.wall + secs(200));
    let key = PublishedKey {
        kid: public_key.kid(),
        public_key,
        valid_from,
        valid_until,
        status: KeyStatus::Active,
    };
    let document = KeyDocument::sign(1, vec![key], &SigningKey::generate());
    relay.submit(Request::Trust(Arc::new(Trust::in_document(&document, Revoked::default()))));
    for accepted in [false, true, true, false] {
        let Pair { mut client, lease, .. } = Pair::new(relay, 1);
        assert_eq!(client.present(relay, &lease).is_ok(), accepted);
        relay.advance(secs(80));
    }
}

#[test]
fn a_jti_serves_one_session_and_a_session_one_pair() {
    let relay = &mut Harness::new();
    let mut first = Pair::bound(relay, 1);
    let mut second = Pair::new(relay, 2);
    second.lease.jti = first.lease.jti;
    assert_eq!(second.client.present(relay, &second.lease), Err(RejectCode::Invalid));
    assert_eq!(relay.shared.sessions(), 1);

    let mut hijack = first.renewal(relay);
    hijack.peers[1] = second.lease.peers[1];
    (second.host.presenter.session, second.host.attempt) = (hijack.session_id, 100);
    assert_eq!(second.host.present(relay, &hijack), Err(RejectCode::Invalid));
    assert_eq!(first.client.send(relay, Kind::Forward, &[])[0].0, first.host.address);
}

#[test]
fn a_repeat_gets_the_same_answer_only_while_the_peer_is_bound() {
    let relay = &mut Harness::new();
    let Pair { mut client, lease, .. } = Pair::new(relay, 1);
    let mut presentation = client.presentation(relay, &lease.sign(&issuer()));
    let ack = relay.answer(client.address, presentation.datagram()).unwrap();
    for _ in 0..20 {
        assert_eq!(relay.answer(client.address, presentation.datagram()), Some(ack.clone()));
    }
    client.key = presentation.finish(&ack).unwrap().tag_key;
    client.send(relay, Kind::Close, &[0, 0]);
    assert_eq!(relay.answer(client.address, presentation.datagram()), None);
    assert_eq!(relay.shared.sessions(), 0);
}

#[test]
fn an_attempt_that_does_not_grow_is_dropped() {
    let relay = &mut Harness::new();
    let mut pair = Pair::bound(relay, 1);
    let mut stale = Peer { address: at("192.0.2.1:1"), attempt: 0, ..pair.client.clone() };
    let presentation = stale.presentation(relay, &pair.lease.sign(&issuer()));
    assert_eq!(relay.receive(stale.address, presentation.datagram()), []);
    assert_eq!(relay.dropped(DropReason::StaleAttempt), 1);
    assert_eq!(pair.host.send(relay, Kind::Forward, &[])[0].0, pair.client.address);
}

#[test]
fn a_move_keeps_the_key_and_the_window() {
    let relay = &mut Harness::new();
    let Pair { mut client, mut host, lease } = Pair::bound(relay, 1);
    let (old, packet) = (client.clone(), client.packet(Kind::Forward, &[]));
    relay.receive(client.address, &packet);
    client.address = at("192.0.2.1:1");
    assert_eq!(client.present(relay, &lease).unwrap().tag_key, old.key);
    assert_eq!(relay.receive(client.address, &packet), []);
    assert_eq!(host.send(relay, Kind::Forward, &[])[0].0, client.address);
    assert!(client.forward(relay, 100) && !Peer { seq: 50, ..old }.forward(relay, 100));
}

#[test]
fn a_peer_may_present_ten_times_a_minute_renewals_aside() {
    let relay = &mut Harness::new();
    let mut pair = Pair::bound(relay, 1);
    let verdicts: Vec<_> = (0..10).map(|_| pair.client.present(relay, &pair.lease).err()).collect();
    assert_eq!(verdicts[8..], [None, Some(RejectCode::RateLimited)]);
    for _ in 0..40 {
        relay.advance(secs(1));
        pair.lease = pair.renewal(relay);
        pair.host.present(relay, &pair.lease).unwrap();
        pair.client.present(relay, &pair.lease).unwrap();
    }
    assert_eq!(relay.shared.jtis.len(), 32);
    assert_eq!(pair.client.present(relay, &pair.lease), Err(RejectCode::RateLimited));
    relay.advance(secs(20));
    assert!(pair.client.present(relay, &pair.lease).is_ok());
}

#[test]
fn a_replaced_lease_changes_nothing_and_soon_only_moves_a_held_peer() {
    for (wait, verdict) in [(29, None), (31, Some(RejectCode::Revoked))] {
        let relay = &mut Harness::new();
        let Pair { mut client, mut host, lease: old } = Pair::new(relay, 1);
        client.present(relay, &old).unwrap();
        let new = Lease {
            jti: Jti::random(),
            exp: old.exp + secs(100),
            hard_kbps: Kbps::new(9000).unwrap(),
            ..old.clone()
        };
        client.present(relay, &new).unwrap();
        relay.advance(secs(wait));
        assert_eq!(host.present(relay, &old).err(), verdict);
        client.address = at("192.0.2.1:1");
        let terms = client.present(relay, &old).unwrap();
        assert_eq!((terms.expires_in, terms.hard.get()), (secs(400 - wait), 9000));
        assert!(host.present(relay, &new).is_ok());
    }
}

#[test]
fn only_sessions_with_a_peer_bound_count_towards_the_maximum() {
    let relay = &mut Harness::with(|settings| settings.max_sessions = 1);
    let (mut first, mut second) = (Pair::bound(relay, 1), Pair::new(relay, 2));
    assert_eq!(second.client.present(relay, &second.lease), Err(RejectCode::Full));
    assert!(first.client.present(relay, &first.renewal(relay)).is_ok());
    first.client.send(relay, Kind::Close, &[0, 0]);
    assert_eq!(second.client.present(relay, &second.lease), Err(RejectCode::Full));
    first.host.send(relay, Kind::Close, &[0, 0]);
    assert!(second.client.present(relay, &second.lease).is_ok());
    assert_eq!(first.client.present(relay, &first.lease), Err(RejectCode::Full));
}

#[test]
fn remembered_sessions_have_a_bound_of_their_own() {
    let relay = &mut Harness::new();
    let _others: Vec<_> = std::iter::from_fn(|| relay.shared.held.take(65_535)).collect();
    Pair::bound(relay, 1);
    let Pair { mut client, lease, .. } = Pair::new(relay, 2);
    assert_eq!(client.present(relay, &lease), Err(RejectCode::Full));
}
