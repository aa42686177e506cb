//! Relays: registration, heartbeats and selection.

use std::time::Duration;

use serde_json::{Value, json};
use wavry_protocol::api::{DeviceMessage, EndReason, EnrollToken, RelayRegistration, Signal};
use wavry_protocol::{NoiseKey, Secret, SigningKey};

use crate::world::*;

async fn state(world: &World, relay: &Relay) -> String {
    world.beat(relay, |_| {}).await.unwrap().state
}

#[tokio::test]
async fn a_challenge_works_once_for_one_relay_and_one_minute() {
    let world = World::new().await;
    let (key, other) = (SigningKey::generate(), SigningKey::generate());
    let request = world.application(&key).await;

    let root_key = world.master.root_key();
    let text = RelayRegistration::message(&root_key, &request.info.noise_key, &request.challenge);
    let (relay_id, signature) = (other.public_key().into(), other.sign(text.as_bytes()));
    let borrowed = RelayRegistration { relay_id, signature, ..request.clone() };
    assert_eq!(refusal(world.submit(&borrowed).await), "401 invalid_challenge");

    world.submit(&request).await.unwrap();
    let world = world.restart().await;
    assert_eq!(refusal(world.submit(&request).await), "401 invalid_challenge");

    let late = world.application(&key).await;
    world.clock.advance(MINUTE);
    assert_eq!(refusal(world.submit(&late).await), "401 invalid_challenge");
}

#[tokio::test]
async fn the_signature_covers_the_master_and_the_noise_key() {
    let world = World::new().await;
    let key = SigningKey::generate();
    let mut swapped = world.application(&key).await;
    swapped.info.noise_key = NoiseKey::from_bytes([9; 32]);
    assert_eq!(refusal(world.submit(&swapped).await), "401 invalid_signature");

    let mut passed_on = world.application(&key).await;
    let elsewhere = SigningKey::generate().public_key();
    let text =
        RelayRegistration::message(&elsewhere, &passed_on.info.noise_key, &passed_on.challenge);
    passed_on.signature = key.sign(text.as_bytes());
    assert_eq!(refusal(world.submit(&passed_on).await), "401 invalid_signature");
}

#[tokio::test]
async fn an_enrolment_token_makes_one_relay_active_for_good() {
    let world = World::new().await;
    let request = world.link.post("/v1/admin/enrollments").bearer(&world.admin());
    let token =
        Secret::from(request.send::<Value>().await.unwrap()["enroll_token"].as_str().unwrap());
    assert_eq!(token.expose().parse::<EnrollToken>().unwrap().root_key, world.master.root_key());

    let key = SigningKey::generate();
    assert_eq!(state(&world, &world.join(&key, None).await.unwrap()).await, "new");
    for token in [Some(&token), Some(&token), None] {
        assert_eq!(state(&world, &world.join(&key, token).await.unwrap()).await, "active");
    }
    let (invite, late) = (world.master.invite().await, world.master.enroll_token().await);
    for token in [token, invite.unwrap()] {
        let answer = world.join(&SigningKey::generate(), Some(&token)).await;
        assert_eq!(refusal(answer), "403 invalid_enroll_token");
    }
    world.clock.advance(7 * DAY);
    let answer = world.join(&SigningKey::generate(), Some(&late.unwrap())).await;
    assert_eq!(refusal(answer), "403 invalid_enroll_token");
}

#[tokio::test]
async fn an_address_adds_two_volunteers_a_day_and_restarts_are_free() {
    let world = World::new().await;
    let [first, second, third] = [(); 3].map(|()| SigningKey::generate());
    world.relay().await;
    world.join(&first, None).await.unwrap();
    world.join(&second, None).await.unwrap();
    for _ in 0..15 {
        world.join(&first, None).await.unwrap();
    }
    world.relay().await;

    world.clock.advance(DAY - 10 * MINUTE);
    let world = world.restart().await;
    assert_eq!(refusal(world.join(&third, None).await), "403 registration_limit");
    world.clock.advance(10 * MINUTE);
    world.join(&third, None).await.unwrap();
}

#[tokio::test]
async fn a_relay_registers_again_when_its_token_expires() {
    let world = World::new().await;
    let key = SigningKey::generate();
    let relay = world.join(&key, None).await.unwrap();
    world.clock.advance(DAY);
    assert_eq!(refusal(world.beat(&relay, |_| {}).await), "401 invalid_token");
    let answer = world.beat(&world.join(&key, None).await.unwrap(), |_| {}).await.unwrap();
    assert_eq!(answer.interval, 30);
}

#[tokio::test]
async fn a_challenge_is_not_a_relays_token() {
    let world = World::new().await;
    let key = SigningKey::generate();
    let relay = world.join(&key, None).await.unwrap();
    let impostor = Relay { token: world.application(&key).await.challenge.into(), ..relay };
    assert_eq!(refusal(world.beat(&impostor, |_| {}).await), "401 invalid_token");
}

#[tokio::test]
async fn relays_calls_are_limited() {
    let mut world = World::new().await;
    let (relay, request) = (world.relay().await, world.application(&SigningKey::generate()).await);
    world.reload(|s| s.limits.relay_calls_per_minute = 1);
    world.beat(&relay, |_| {}).await.unwrap();
    assert_eq!(refusal(world.beat(&relay, |_| {}).await), "429 rate_limited");
    world.application(&SigningKey::generate()).await;
    assert_eq!(refusal(world.submit(&request).await), "429 rate_limited");
}

#[tokio::test]
async fn what_a_relay_says_of_itself_is_checked() {
    let world = World::new().await;
    let relay = world.relay().await;
    for addresses in [vec![], vec!["0.0.0.0:1".to_owned()], vec![":1".to_owned(); 9]] {
        let mut request = world.application(&SigningKey::generate()).await;
        request.info.addresses = addresses;
        assert_eq!(refusal(world.submit(&request).await), "400 invalid_relay_info");
        let answer = world.beat(&relay, |report| report.info = request.info).await;
        assert_eq!(refusal(answer), "400 invalid_relay_info");
    }
    let answer = world.beat(&relay, |report| report.info.region = Some("a\nb".into())).await;
    assert_eq!(refusal(answer), "400 invalid_relay_info");
}

#[tokio::test]
async fn a_bare_port_follows_the_address_of_each_heartbeat() {
    let world = World::with(|s| s.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()]).await;
    let relay = world.relay().await;
    let addresses = async || world.relays("").await.unwrap()["items"][0]["addresses"].clone();
    assert_eq!(addresses().await, json!([":4000"]));
    for seen in ["192.0.2.1", "192.0.2.2"] {
        let request = browser().post(world.url("/v1/relays/heartbeat"));
        let request = request.bearer_auth(relay.token.expose()).header("x-forwarded-for", seen);
        let report = json!({ "info": relay_info(), "sessions": 0, "draining": false });
        assert_eq!(request.json(&report).send().await.unwrap().status(), 200);
        assert_eq!(addresses().await, json!([format!("{seen}:4000")]));
    }
}

#[tokio::test]
async fn selection_passes_over_draining_full_and_silent_relays() {
    let world = World::with(|s| s.fleet.probation_share_percent = 0).await;
    let ada = world.user("ada").await;
    let mut host = world.host(&ada, "desk").await;
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 no_relay");
    let (active, volunteer) = (world.relay().await, world.volunteer().await);
    let mut chosen = async || world.connect(&ada, &mut host).await.0.relay.relay_id;
    assert_eq!(chosen().await, active.id);

    world.beat(&active, |report| report.draining = true).await.unwrap();
    assert_eq!(chosen().await, volunteer.id);

    world.beat(&active, |report| report.sessions = 99).await.unwrap();
    assert_eq!(chosen().await, active.id);
    assert_eq!(chosen().await, volunteer.id, "the last place was given out before a heartbeat");

    world.beat(&active, |_| {}).await.unwrap();
    world.clock.advance(Duration::from_secs(90));
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 no_relay");
}

#[tokio::test]
async fn a_host_is_told_when_the_last_relay_goes_while_it_consents() {
    let world = World::new().await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let (answer, session_id) = tokio::join!(world.ask(&ada, "desk"), async {
        let session_id = offer(&mut host).await;
        world.beat(&relay, |report| report.draining = true).await.unwrap();
        host.send(&DeviceMessage::Consent {
            session_id,
            session_key: HOST_KEY,
            vantage: Default::default(),
        })
        .await
        .unwrap();
        session_id
    });
    assert_eq!(refusal(answer), "503 no_relay");
    let reason = EndReason::Closed;
    assert_eq!(next::<Signal>(&mut host).await, Signal::Ended { session_id, reason });
}

#[tokio::test]
async fn the_admin_pages_through_every_relay() {
    let world = World::new().await;
    let mut ids = Vec::new();
    for _ in 0..3 {
        ids.push(world.relay().await.id.to_string());
    }
    ids.sort();
    let first = world.relays("?limit=2").await.unwrap();
    let cursor = first["next_cursor"].as_str().unwrap();
    let last = world.relays(&format!("?limit=2&cursor={cursor}")).await.unwrap();
    assert!(last["next_cursor"].is_null());
    let items = [&first, &last].into_iter().flat_map(|page| page["items"].as_array().unwrap());
    assert_eq!(items.map(|relay| relay["relay_id"].as_str().unwrap()).collect::<Vec<_>>(), ids);
    assert_eq!(last["items"][0]["state"], "active");
    assert_eq!(world.metric("relays_by_state{state=\"active\"}").await, 3.0);
    for query in ["?limit=0", "?cursor=%00"] {
        assert_eq!(refusal(world.relays(query).await), "400 invalid_query");
    }
}
