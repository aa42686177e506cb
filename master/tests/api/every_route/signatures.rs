//! Which routes need a device's signature.

use reqwest::Method;
use wavry_link::Link;
use wavry_master::Signatures;
use wavry_protocol::signing::Call;
use wavry_protocol::{Jti, SigningKey};

use super::program::Program;
use super::{Route, fill, patient_world};
use crate::signer::Signer;
use crate::world::World;

#[tokio::test]
async fn every_change_but_logging_out_needs_a_signature_and_the_document_says_so() {
    let mut world = patient_world().await;
    world.reload(|settings| settings.signatures = Signatures::Required);
    let mut ada = world.signer("ada").await;
    for route in Route::all(&world.link).await {
        let (name, is_users) = (route.name(), route.caller() == "user");
        let is_change = route.method != Method::GET && route.path != "/v1/auth/logout";
        let needed = is_users && (is_change || route.path == "/v1/ws");
        assert_eq!(route.description["security"][0]["signature"].is_array(), needed, "{name}");
        if !is_users {
            continue;
        }
        let target = &fill(&route.path, &Jti::random().to_string());
        let body = if route.body().is_some() { &b"{}"[..] } else { b"" };
        let call = Call { method: route.method.as_str(), target, body };
        let thief = Signer { key: SigningKey::generate(), ..ada.clone() };
        assert_eq!(thief.call(&world, call).await, "signature_invalid", "{name}");
        let unsigned = ada.send(&world, call, None).await;
        assert_eq!(unsigned == "signature_required", needed, "{name}: {unsigned}");
        if needed {
            let proof = Some(ada.sign(&world, call));
            let signed = ada.send(&world, call, proof).await;
            assert!(!signed.starts_with("signature"), "{name}: {signed}");
            assert_eq!(ada.send(&world, call, proof).await, "replay_detected", "{name}");
        } else if route.path == "/v1/auth/logout" {
            ada = world.signer("ada").await;
        }
    }
}

#[tokio::test]
async fn warn_logs_unsigned_requests_but_not_each_one() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    world.master.shutdown().await;
    let program = Program::start(&world.settings).await;
    let link = Link::new(program.url.parse().unwrap()).unwrap();
    for _ in 0..10 {
        link.socket("/v1/ws", &ada.access_token).await.unwrap();
    }
    assert!((1..4).contains(&program.stop().await.matches("served an unsigned request").count()));
}
