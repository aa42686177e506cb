//! The PASETO project's public vectors (paseto-standard/test-vectors).

use std::path::PathBuf;

use pasetors::keys::{AsymmetricPublicKey, SymmetricKey};
use pasetors::token::UntrustedToken;
use pasetors::version4::{LocalToken, PublicToken};
use serde_json::Value;
use wavry_protocol::lease::{LeaseError, UnverifiedLease};
use wavry_protocol::{PublicKey, SigningKey};

fn cases(file: &str) -> Vec<Value> {
    let folder = PathBuf::from(std::env::var_os("WAVRY_VECTORS").expect("WAVRY_VECTORS is set"));
    let file: Value = serde_json::from_slice(&std::fs::read(folder.join(file)).unwrap()).unwrap();
    let cases = file["tests"].as_array().unwrap().clone();
    assert!(cases.len() >= 4);
    cases
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

#[test]
#[ignore = "needs WAVRY_VECTORS, a folder of public test vectors"]
fn paserk_keys_and_ids_match() {
    let key = |case: &Value| bytes(&case["key"]).try_into().ok().map(PublicKey::from_bytes);
    for case in cases("k4.public.json") {
        assert_eq!(key(&case).map(|key| key.to_string()).as_deref(), case["paserk"].as_str());
        assert_eq!(case["paserk"].as_str().map(|text| text.parse().unwrap()), key(&case));
    }
    for case in cases("k4.pid.json") {
        assert_eq!(key(&case).map(|key| key.kid().to_string()).as_deref(), case["paserk"].as_str());
    }
}

#[test]
#[ignore = "needs WAVRY_VECTORS, a folder of public test vectors"]
fn v4_tokens_open_or_fail_as_they_should() {
    for case in cases("paseto-v4.json") {
        let (token, assertion) = (
            case["token"].as_str().unwrap(),
            case["implicit-assertion"].as_str().map(str::as_bytes),
        );
        let opened = if case["public-key"].is_string() {
            let key = SigningKey::from_bytes(bytes(&case["secret-key-seed"]).try_into().unwrap())
                .unwrap()
                .public_key();
            assert_eq!(key.as_bytes()[..], bytes(&case["public-key"]));
            // A genuine token that was signed for another purpose is no lease.
            let as_lease = UnverifiedLease::parse(token).and_then(|token| token.verify(&key));
            assert!(matches!(as_lease, Err(LeaseError::Malformed | LeaseError::BadSignature)));
            let key = AsymmetricPublicKey::from(key.as_bytes()).unwrap();
            UntrustedToken::try_from(token)
                .and_then(|token| PublicToken::verify(&key, &token, None, assertion))
        } else {
            let key = SymmetricKey::from(&bytes(&case["key"])).unwrap();
            UntrustedToken::try_from(token)
                .and_then(|token| LocalToken::decrypt(&key, &token, None, assertion))
        };
        assert_eq!(
            opened.as_ref().ok().map(|token| token.payload()),
            case["payload"].as_str(),
            "{}",
            case["name"]
        );
    }
}
