//! A lease: the input as a token, and as the claims of a genuine one.

use pasetors::keys::AsymmetricSecretKey;
use pasetors::version4::{PublicToken, V4};
use wavry_protocol::lease::{Lease, LeaseError, MAX_LIFE, MAX_SKEW, UnverifiedLease};
use wavry_protocol::{NoiseKey, RelayId, SessionId};

use crate::{Target, json, key, now};

pub(crate) const TARGET: Target = Target { name: "lease", run, samples };
const SESSION: SessionId = SessionId::from_bytes([5; 16]);

fn samples() -> Vec<Vec<u8>> {
    let peers = [NoiseKey::from_bytes([1; 32]); 2];
    let lease = Lease::new(SESSION, RelayId::from_bytes([2; 32]), peers, now());
    vec![json(&lease), lease.sign(&key(1)).into()]
}

fn run(input: &[u8]) {
    let key = key(1);
    let open = |token: &str| -> Result<Lease, LeaseError> {
        UnverifiedLease::parse(token)?.verify(&key.public_key())
    };
    if let Ok(Ok(lease)) = str::from_utf8(input).map(open) {
        assert_eq!((lease.session_id, lease.iat), (SESSION, now()), "only samples were signed");
    }
    let secret = [*key.expose(), *key.public_key().as_bytes()].concat();
    let secret = AsymmetricSecretKey::<V4>::from(&secret).unwrap();
    let token = PublicToken::sign(&secret, input, Some(br#"{"kid":"a"}"#), Some(b"wavry-lease-v2"));
    let Ok(Ok(lease)) = token.as_deref().map(open) else { return };
    assert_eq!(open(&lease.sign(&key)).as_ref(), Ok(&lease));
    if lease.check_time(now(), MAX_SKEW).is_ok() {
        assert!(lease.exp.since(now()) <= MAX_LIFE + MAX_SKEW);
    }
}
