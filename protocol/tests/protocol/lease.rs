//! Leases as another issuer would write them.

use std::time::Duration;

use pasetors::keys::AsymmetricSecretKey;
use pasetors::version4::PublicToken;
use serde_json::{Value, json};
use wavry_protocol::lease::{Lease, LeaseError, UnverifiedLease};
use wavry_protocol::{NoiseSecret, SessionId, SigningKey, Timestamp};

const KEY: &str = "BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwc";

pub(crate) fn issuer() -> SigningKey {
    SigningKey::from_bytes([3; 32]).unwrap()
}

fn claims() -> Value {
    json!({
        "jti": "0190a5c2-0000-7000-8000-000000000001",
        "session_id": "a0a1a2a3-a4a5-a6a7-a8a9-aaabacadaeaf",
        "nonce": "AAECAwQFBgcICQoLDA0ODw",
        "iat": "2030-01-01T12:00:00Z",
        "nbf": "2030-01-01T13:00:00.000000+01:00",
        "exp": "2030-01-01T12:05:00.5+00:00",
        "relay_id": KEY,
        "peers": [KEY, KEY],
        "seq_window": 128,
        "soft_kbps": 51200,
        "hard_kbps": 102400,
    })
}

pub(crate) fn token(payload: &[u8], footer: &str, assertion: &str) -> String {
    let pair = [&issuer().expose()[..], issuer().public_key().as_bytes()].concat();
    PublicToken::sign(
        &AsymmetricSecretKey::from(&pair).unwrap(),
        payload,
        Some(footer.as_bytes()),
        Some(assertion.as_bytes()),
    )
    .unwrap()
}

fn verify(token: &str) -> Result<Lease, LeaseError> {
    UnverifiedLease::parse(token)?.verify(&issuer().public_key())
}

fn verify_with(name: &str, value: Value) -> Result<Lease, LeaseError> {
    let mut claims = claims();
    claims[name] = value;
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    verify(&token(claims.to_string().as_bytes(), r#"{"kid":"2030Q1"}"#, "wavry-lease-v2"))
}

#[test]
fn another_issuers_lease_reads_and_unknown_claims_are_ignored() {
    let lease = verify_with("region", json!({"a": [1]})).unwrap();
    assert_eq!(lease.iat, lease.nbf);
    assert_eq!(lease.exp.since(lease.iat), Duration::from_millis(300_500));
    assert_eq!(lease.relay_id.as_bytes(), &[7; 32]);
}

#[test]
fn our_lease_has_exactly_the_specified_claims_and_footer() {
    let peers = [(); 2].map(|()| NoiseSecret::generate().public_key());
    let lease = Lease::new(
        SessionId::random(),
        KEY.parse().unwrap(),
        peers,
        "2030-01-01T12:00:00Z".parse().unwrap(),
    );
    let written = serde_json::to_value(&lease).unwrap();
    assert!(written.as_object().unwrap().keys().eq(claims().as_object().unwrap().keys()));
    for name in ["iat", "relay_id", "seq_window", "soft_kbps", "hard_kbps"] {
        assert_eq!(written[name], claims()[name]);
    }
    assert_eq!(written["exp"], "2030-01-01T12:05:00Z");
    assert_eq!(written["seq_window"], lease.seq_window.get());
    let token = lease.sign(&issuer());
    assert_eq!(UnverifiedLease::parse(&token).unwrap().kid(), &issuer().public_key().kid());
    assert_eq!(verify(&token), Ok(lease));
}

#[test]
fn every_claim_is_required() {
    for name in claims().as_object().unwrap().keys() {
        assert_eq!(verify_with(name, Value::Null), Err(LeaseError::BadClaims), "{name}");
    }
}

#[test]
fn claims_out_of_range_are_refused() {
    for (name, value) in [
        ("seq_window", json!(63)),
        ("seq_window", json!(1025)),
        ("hard_kbps", json!(0)),
        ("hard_kbps", json!(1_u64 << 32)),
        ("soft_kbps", json!(-1)),
        ("nonce", json!("AAEC")),
        ("peers", json!([KEY])),
        ("peers", json!([KEY, KEY, KEY])),
        ("relay_id", json!(format!("{KEY}AAAA"))),
        ("jti", json!("1")),
        ("exp", json!(1_893_499_500)),
    ] {
        assert_eq!(verify_with(name, value), Err(LeaseError::BadClaims), "{name}");
    }
    assert!(
        verify_with("seq_window", json!(64)).is_ok()
            && verify_with("seq_window", json!(1024)).is_ok()
    );
}

#[test]
fn life_runs_from_the_earlier_of_iat_and_nbf() {
    assert!(verify_with("exp", json!("2030-01-01T12:15:00Z")).is_ok());
    for (name, time) in [("exp", "12:15:01"), ("iat", "11:49:00"), ("nbf", "11:49:00")] {
        assert_eq!(
            verify_with(name, json!(format!("2030-01-01T{time}Z"))),
            Err(LeaseError::TooLong)
        );
    }
}

#[test]
fn the_key_the_assertion_and_the_footer_all_count() {
    let (claims, footer) = (claims().to_string().into_bytes(), r#"{"kid":"a"}"#);
    assert_eq!(verify(&token(&claims, footer, "wavry-lease-v1")), Err(LeaseError::BadSignature));
    assert_eq!(verify(&token(&claims, "", "wavry-lease-v2")), Err(LeaseError::Malformed));
    let good = UnverifiedLease::parse(&token(&claims, footer, "wavry-lease-v2")).unwrap();
    assert_eq!(good.verify(&SigningKey::generate().public_key()), Err(LeaseError::BadSignature));
}

#[test]
fn skew_widens_both_ends() {
    let lease = verify_with("exp", json!("2030-01-01T12:05:00Z")).unwrap();
    let at = |time: &str| {
        lease.check_time(
            format!("2030-01-01T{time}Z").parse::<Timestamp>().unwrap(),
            Duration::from_secs(30),
        )
    };
    assert_eq!(at("11:59:29.999"), Err(LeaseError::NotYetValid));
    assert_eq!((at("11:59:30"), at("12:05:29.999")), (Ok(()), Ok(())));
    assert_eq!(at("12:05:30"), Err(LeaseError::Expired));
}
