use std::time::Duration;

use super::*;
use crate::base::settings::Settings;

const HOUR: Duration = Duration::from_secs(3600);

fn start() -> (Signers, Schedule, Timestamp) {
    let (schedule, now) = (Schedule::new(&Settings::default()), Timestamp::from_millis(1 << 40));
    (Signers::online(SigningKey::generate(), schedule, now).unwrap(), schedule, now)
}

fn take_root_away(signers: &mut Signers, standbys: usize, schedule: Schedule, now: Timestamp) {
    let (root, draft) = (signers.root.take().unwrap(), signers.draft(standbys, schedule, now));
    let signature = root.sign(draft.message().as_bytes());
    signers.accept(draft.signed(signature), now).unwrap();
}

fn kid(signers: &Signers, now: Timestamp) -> Kid {
    signers.current(now).unwrap().kid()
}

#[test]
fn for_a_year_with_or_without_the_root_a_key_signs_each_quarter_and_overlaps_two_weeks() {
    for online in [true, false] {
        let (mut signers, schedule, began) = start();
        if !online {
            take_root_away(&mut signers, 5, schedule, began);
            assert_eq!(signers.root_needed_by(schedule, began), Some(began + 450 * DAY));
        }
        let mut kids = Vec::new();
        for day in 0..400 {
            let now = began + day * DAY;
            signers.drop_spent(schedule, now).unwrap();
            if signers.is_due(schedule, now) {
                signers.promote(schedule, now).unwrap();
            }
            kids.push(kid(&signers, now));
            let overlapping = signers.keys.iter().filter(|key| key.signs_from.is_some()).count();
            assert_eq!(overlapping, if day >= 90 && day % 90 < 14 { 2 } else { 1 }, "day {day}");
            assert!(signers.standbys() > 0);
        }
        let turns: Vec<_> = kids.chunk_by(|a, b| a == b).map(<[_]>::len).collect();
        assert_eq!(turns, [90, 90, 90, 90, 40]);
    }
}

#[test]
fn a_key_does_not_sign_until_relays_have_had_notice_of_it() {
    let (mut signers, schedule, now) = start();
    signers.rotate(schedule, now).unwrap();
    let second = kid(&signers, now);
    signers.rotate(schedule, now).unwrap();
    assert_eq!(kid(&signers, now + schedule.notice - Duration::from_millis(1)), second);
    assert_ne!(kid(&signers, now + schedule.notice), second);
}

#[test]
fn revoking_the_signing_key_promotes_the_standby_and_not_a_retired_key() {
    let (mut signers, schedule, now) = start();
    signers.rotate(schedule, now).unwrap();
    let standby = signers.keys[2].kid();
    signers.root = None;
    signers.revoke(&kid(&signers, now), schedule, now).unwrap();
    assert_eq!(kid(&signers, now), standby);
}

#[test]
fn without_the_root_an_early_rotation_ends_in_a_revocation_and_spares_the_last_standby() {
    let (mut signers, schedule, now) = start();
    take_root_away(&mut signers, 2, schedule, now);
    let first = kid(&signers, now);
    signers.rotate(schedule, now).unwrap();
    assert_eq!(signers.rotate(schedule, now), Err(KeyError::RootNeeded));
    signers.drop_spent(schedule, now + 14 * DAY).unwrap();
    assert_eq!(signers.revoked, [first]);
}

#[test]
fn a_master_that_was_off_for_years_signs_at_once() {
    let (mut signers, schedule, began) = start();
    let now = began + 1000 * DAY;
    assert!(signers.current(now).is_none());
    signers.drop_spent(schedule, now).unwrap();
    assert!(signers.current(now).is_some());
    assert_eq!(signers.document.serial, now.as_millis().unsigned_abs() / 1000);
}

#[test]
fn rotations_cannot_grow_the_document_without_end_or_block_a_revocation() {
    let (mut signers, schedule, mut now) = start();
    while signers.rotate(schedule, now).is_ok() {
        now = now + HOUR;
    }
    assert_eq!(signers.document.signing_keys.len(), MAX_KEYS);
    signers.revoke(&kid(&signers, now), schedule, now).unwrap();
    assert_eq!(signers.standbys(), 1);
}

#[test]
fn a_foreign_old_or_incomplete_document_is_refused() {
    let (mut signers, _, now) = start();
    let (root, held) = (signers.root.clone().unwrap(), signers.document.clone());
    for document in [
        KeyDocument::sign(held.serial + 1, held.signing_keys.clone(), &SigningKey::generate()),
        KeyDocument { serial: held.serial + 1, ..held.clone() },
        KeyDocument::sign(held.serial + 1, held.signing_keys[1..].to_vec(), &root),
        held,
    ] {
        assert!(matches!(signers.accept(document, now), Err(KeyError::Document(_))));
    }
}
