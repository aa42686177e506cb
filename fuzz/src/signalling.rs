//! What crosses the WebSockets, and the headers and tokens that open them.

use wavry_protocol::api::*;
use wavry_protocol::signing::{Call, Proof, Scope};
use wavry_protocol::{DeploymentId, DeviceId, Jti, NoiseKey, RelayId, Role, SessionId, UserId};

use crate::documents::document;
use crate::{Target, json, key, now, read};

pub(crate) const TARGET: Target = Target { name: "signalling", run, samples };
const CALL: Call<'_> = Call { method: "GET", target: "/v1/ws", body: &[] };
const SCOPE: Scope = Scope { deployment: DeploymentId::from_bytes([1; 16]), login: None };

fn samples() -> Vec<Vec<u8>> {
    let (session_id, relay_id) = (SessionId::from_bytes([5; 16]), RelayId::from_bytes([6; 32]));
    let noise_key = NoiseKey::from_bytes([7; 32]);
    let device_id = DeviceId::of(&key(1).public_key(), &noise_key);
    let peer =
        Peer { user_id: UserId::from_bytes([9; 16]), username: "ada".into(), device_id, noise_key };
    let vantage =
        Vantage { region: Some("eu".into()), round_trips: vec![RoundTrip { relay_id, ms: 9 }] };
    let grant = Grant {
        session_id,
        jti: Jti::from_bytes([10; 16]),
        generation: 1,
        lease: "v4.public.a".into(),
        expires_in_ms: 300_000,
        role: Role::Host,
        relay: RelayContact { relay_id, noise_key, addresses: vec![":7444".into()] },
        peer: peer.clone(),
    };
    let sessions = vec![RevokedSession { session_id, exp: now() }];
    let proof = Proof::sign(&key(1), device_id, SCOPE, CALL, now());
    let token = EnrollToken { root_key: key(1).public_key(), secret: "secret".into() };
    vec![
        json(&DeviceMessage::Host { name: "desk".into() }),
        json(&DeviceMessage::Consent { session_id, session_key: noise_key, vantage }),
        json(&DeviceMessage::Refuse { session_id, distrusted: true }),
        json(&Signal::Offer { session_id, peer }),
        json(&Signal::Grant(Box::new(grant))),
        json(&Signal::Ended { session_id, reason: EndReason::Closed }),
        json(&RelayPush::Keys(Box::new(document()))),
        json(&RelayPush::Revoked(Revocations { sessions, kids: vec![key(1).public_key().kid()] })),
        proof.headers().map(|(_, value)| value).collect::<Vec<_>>().join("\n").into(),
        token.encode().expose().into(),
    ]
}

fn run(input: &[u8]) {
    read::<DeviceMessage>(input);
    read::<Signal>(input);
    read::<RelayPush>(input);
    let Ok(text) = str::from_utf8(input) else { return };
    if let Ok(token) = text.parse::<EnrollToken>() {
        assert_eq!(token.encode().expose(), text);
    }
    if let Ok(Ok(proof)) = text.split('\n').collect::<Vec<_>>().try_into().map(Proof::parse) {
        let is_genuine = proof.verifies(&key(1).public_key(), SCOPE, CALL);
        assert!(proof.is_fresh(now()) || !is_genuine, "only the sample was signed");
    }
}
