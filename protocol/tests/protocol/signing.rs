//! The worked example of `docs/design/signing.md`, whose values were computed with OpenSSL.

use std::time::Duration;

use wavry_protocol::signing::{Call, HEADERS, Proof, Scope, key_login_message};
use wavry_protocol::{DeviceId, SigningKey};

const MANUAL: &str = include_str!("../../../docs/design/signing.md");

fn block(label: &str) -> &'static str {
    let (_, rest) = MANUAL.split_once(&format!("```text {label}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

fn value(label: &str, name: &str) -> &'static str {
    let mut lines = block(label).lines().filter_map(|line| line.split_once(": "));
    lines.find(|(key, _)| key.eq_ignore_ascii_case(name)).unwrap().1.trim()
}

fn given<T: std::str::FromStr<Err: std::fmt::Debug>>(name: &str) -> T {
    value("given", name).parse().unwrap()
}

fn proof() -> Proof {
    Proof::parse(HEADERS.map(|name| value("request", name))).unwrap()
}

#[test]
fn the_manuals_signed_request_is_what_the_code_makes_and_accepts() {
    let (key, proof): (SigningKey, _) = (given("signing seed"), proof());
    assert_eq!(key.public_key(), given("signing key"));
    assert_eq!(proof.device, DeviceId::of(&key.public_key(), &given("Noise key")));
    let (head, body) = block("request").split_once("\n\n").unwrap();
    let start: Vec<_> = head.split(' ').collect();
    let call = Call { method: start[0], target: start[1], body: body.trim_end().as_bytes() };
    let scope =
        Scope { deployment: given("deployment"), login: Some((given("user"), given("login"))) };
    assert_eq!(proof.message(scope, call), block("message"));
    assert_eq!(key.sign(block("message").as_bytes()), proof.signature);
    assert!(proof.verifies(&key.public_key(), scope, call));
    assert!(proof.headers().all(|(name, text)| text == value("request", name)));
}

#[test]
fn the_manuals_key_login_is_what_the_code_signs() {
    let message =
        key_login_message(given("deployment"), given("user"), proof().device, "CHALLENGE");
    assert_eq!(message, block("key-login"));
}

#[test]
fn a_signature_is_fresh_for_a_minute_either_way() {
    let proof = proof();
    for (millis, fresh) in [(60_000, true), (60_001, false)] {
        let gap = Duration::from_millis(millis);
        assert_eq!([proof.time + gap, proof.time - gap].map(|now| proof.is_fresh(now)), [fresh; 2]);
    }
}
