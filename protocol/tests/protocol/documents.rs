//! The key document, and secrets' manners.

use serde_json::json;
use wavry_protocol::api::{EnrollToken, Signal};
use wavry_protocol::*;

fn document(root: &SigningKey) -> KeyDocument {
    let public_key = SigningKey::generate().public_key();
    let [valid_from, valid_until] = [0, 1000].map(Timestamp::from_millis);
    KeyDocument::sign(
        3,
        vec![PublishedKey {
            kid: public_key.kid(),
            public_key,
            valid_from,
            valid_until,
            status: KeyStatus::Active,
        }],
        root,
    )
}

#[test]
fn every_field_of_a_key_document_is_signed() {
    let root = SigningKey::generate();
    let (ours, other) = (json!(document(&root)), json!(document(&SigningKey::generate())));
    assert!(
        ours["signing_keys"][0]["public_key"].as_str().unwrap().starts_with("MCowBQYDK2VwAyEA")
    );
    let verify =
        |value| serde_json::from_value::<KeyDocument>(value).unwrap().verify(&root.public_key(), 0);
    assert_eq!(verify(ours.clone()), Ok(()));
    let later = json!("2030-01-01T00:00:00Z");
    for (pointer, value) in [
        ("/serial", &json!(4)),
        ("/root_key", &other["root_key"]),
        ("/signing_keys", &json!([])),
        ("/signing_keys/0/kid", &json!("x")),
        ("/signing_keys/0/public_key", &other["signing_keys"][0]["public_key"]),
        ("/signing_keys/0/valid_from", &later),
        ("/signing_keys/0/valid_until", &later),
        ("/signing_keys/0/status", &json!("standby")),
    ] {
        let mut altered = ours.clone();
        *altered.pointer_mut(pointer).unwrap() = value.clone();
        assert_eq!(verify(altered), Err(KeyDocumentError::BadSignature), "{pointer}");
    }
    assert_eq!(verify(other), Err(KeyDocumentError::BadSignature));
}

#[test]
fn an_older_or_unknown_document_is_refused() {
    let root = SigningKey::generate();
    assert_eq!(
        document(&root).verify(&root.public_key(), 4),
        Err(KeyDocumentError::Rollback { offered: 3, held: 4 })
    );
    let newer = KeyDocument { version: 2, ..document(&root) };
    assert_eq!(newer.verify(&root.public_key(), 0), Err(KeyDocumentError::UnknownVersion(2)));
}

#[test]
fn a_kid_cannot_smuggle_a_line_into_the_signed_text() {
    assert!("a b".parse::<Kid>().is_err() && "a\nb".parse::<Kid>().is_err());
}

#[test]
fn secrets_do_not_print() {
    let secrets = (
        Secret::from("hunter2"),
        SigningKey::generate(),
        NoiseSecret::generate(),
        TagKey::generate(),
    );
    assert_eq!(format!("{secrets:?}"), "(Secret(..), SigningKey(..), NoiseSecret(..), TagKey(..))");
}

#[test]
fn a_zero_seed_is_an_error() {
    assert!("A".repeat(43).parse::<SigningKey>().is_err());
}

#[test]
fn an_enrolment_token_carries_the_root_key() {
    let token =
        EnrollToken { root_key: SigningKey::generate().public_key(), secret: Secret::random() };
    let read: EnrollToken = token.encode().expose().parse().unwrap();
    assert_eq!((read.root_key, read.secret), (token.root_key, token.secret));
}

#[test]
fn a_signal_from_a_later_release_is_passed_over() {
    assert_eq!(
        serde_json::from_value::<Signal>(json!({"type": "novel", "x": 1})).unwrap(),
        Signal::Unknown
    );
}
