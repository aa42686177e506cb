//! What a relay may say of its fallbacks, and who is told.

use wavry_link::LinkError;

use super::*;

impl World {
    async fn beat_with(&self, relay: &Relay, fallbacks: Value) -> Answer<HeartbeatAnswer> {
        self.send_beat(relay, &heartbeat(&relay_info(), fallbacks)).await
    }

    /// A heartbeat that a proxy says has come from `origin`.
    async fn beat_from(&self, origin: &str, relay: &Relay, fallbacks: Value) -> HeartbeatAnswer {
        let request = browser().post(self.url("/v1/relays/heartbeat"));
        let request = request.bearer_auth(relay.token.expose()).header("x-forwarded-for", origin);
        let answer = request.json(&heartbeat(&relay_info(), fallbacks)).send().await;
        answer.unwrap().error_for_status().unwrap().json().await.unwrap()
    }
}

#[tokio::test]
async fn every_grant_and_the_sample_have_the_fallbacks_until_a_heartbeat_has_none() {
    let world = World::new().await;
    let fallbacks = json!({ "tcp": ["master", "relay.example:443"], "local": [":4001"] });
    let (relay, ada) = (world.relay_with(fallbacks.clone()).await, world.user("ada").await);
    let desk = world.device("ada").await;
    let mut host = world.host(&desk, "desk").await;
    let [first, pushed] = world.open(&ada, ("desk", &mut host), "", None).await;
    let renewed = world.renew_with(&ada, &first, "", false).await;
    let (again, repeated) =
        (next(&mut host).await, world.renew_with(&desk, &first, "", false).await);
    let sample = world.sampled(&ada).await;
    for told in [&first, &pushed, &renewed, &again, &repeated, &sample[0]] {
        assert_eq!(told["fallbacks"], fallbacks, "{told}");
    }
    // The released types, which know no such member.
    serde_json::from_value::<Grant>(first).unwrap();
    serde_json::from_value::<Vec<SampledRelay>>(sample).unwrap();
    assert!(matches!(serde_json::from_value(pushed).unwrap(), Signal::Grant(_)));
    assert_eq!(world.relays("").await.unwrap()["items"][0]["fallbacks"], fallbacks);

    world.beat(&relay, |_| {}).await.unwrap();
    let (bare, sample) =
        (world.renew_with(&ada, &renewed, "", false).await, world.sampled(&ada).await);
    for told in [&bare, &next(&mut host).await, &sample[0]] {
        assert!(told.is_object() && told.get("fallbacks").is_none(), "{told}");
    }
    assert!(world.column("SELECT relay_id FROM relay_fallbacks").await.is_empty());
}

#[tokio::test]
async fn a_relay_that_takes_no_sessions_shows_no_fallbacks() {
    let world = World::new().await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    let mut late = heartbeat(&relay_info(), tcp(":443"));
    late["time"] = json!(world.clock.now() - HOUR);
    world.send_beat(&relay, &late).await.unwrap();
    let quarantine = format!("relays/{}/quarantine", relay.id);
    world.switch(&quarantine, json!({ "reason": "a tip" })).await.unwrap();
    let sample = world.sampled(&ada).await;
    assert_eq!((&sample[0]["relay_id"], sample[0].get("fallbacks")), (&json!(relay.id), None));
}

#[tokio::test]
async fn a_bad_fallback_is_refused_by_name_and_other_errors_still_name_their_field() {
    let world = World::new().await;
    let relay = world.relay_with(tcp(":443")).await;
    let mut wrong_field = heartbeat(&relay_info(), tcp(":443"));
    wrong_field["info"]["max_sessions"] = json!("many");
    let with = |fallbacks| heartbeat(&relay_info(), fallbacks);
    for (body, code, words) in [
        (with(json!({ "tcp": [":1", "0.0.0.0:443"] })), "invalid_relay_info", "TCP address 2 is"),
        (with(json!({ "local": ["master"] })), "invalid_relay_info", "local address 1 is"),
        (with(json!({ "tcp": vec![":1"; 9] })), "invalid_relay_info", "at most 8"),
        (with(json!({ "local": vec![":1"; 9] })), "invalid_relay_info", "at most 8"),
        (with(json!({ "tcp": 443 })), "invalid_json", "fallbacks.tcp"),
        (wrong_field, "invalid_json", "info.max_sessions"),
    ] {
        let Err(LinkError::Refused { problem, .. }) = world.send_beat(&relay, &body).await else {
            panic!("{body} was not refused");
        };
        assert!(problem.code == code && problem.detail.contains(words), "{problem:?}");
    }
    assert_eq!(world.shown(&relay).await["fallbacks"], tcp(":443"));
    world.beat_with(&relay, json!({ "tcp": [":444", ":444"], "later": [7] })).await.unwrap();
    assert_eq!(world.shown(&relay).await["fallbacks"], tcp(":444"));

    let mut registration = json!(world.application(&SigningKey::generate()).await);
    registration["fallbacks"] = tcp("224.0.0.1:443");
    let answer = world.link.post("/v1/relays/register").json(&registration).send::<Value>().await;
    assert_eq!(refusal(answer), "400 invalid_relay_info");
}

#[tokio::test]
async fn the_masters_port_and_local_addresses_are_only_for_enrolled_relays_that_are_near() {
    let world = World::with(|s| s.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()]).await;
    let (enrolled, volunteer) = (world.relay().await, world.volunteer().await);
    let claim = json!({ "tcp": ["master", ":443"], "local": [":4001"] });
    for (origin, relay, given, is_refused) in [
        ("127.0.0.1", &enrolled, claim.clone(), false),
        ("10.9.8.7", &enrolled, json!({"tcp": ["10.9.8.7:443"], "local": ["10.9.8.7:4001"]}), true),
        ("203.0.113.9", &enrolled, tcp("203.0.113.9:443"), true),
        ("127.0.0.1", &volunteer, json!({}), true),
    ] {
        let reasons = world.beat_from(origin, relay, claim.clone()).await.reasons;
        assert_eq!(reasons.iter().any(|it| it.contains("only for an enrolled")), is_refused);
        let shown = world.shown(relay).await;
        let refused = json!({ "address": "master", "standing": "refused" });
        assert_eq!(
            (&shown["fallbacks"], shown["tcp_addresses"][1] == refused),
            (&given, is_refused)
        );
    }
    let stored = world.column("SELECT fallbacks FROM relay_fallbacks").await;
    assert!(stored.len() == 2 && stored.iter().all(|it| !it.contains("4001")), "{stored:?}");
}

#[tokio::test]
async fn the_masters_port_is_still_given_after_a_restart() {
    let world = World::new().await;
    let relay = world.relay_with(tcp("master")).await;
    let world = world.restart().await;
    assert_eq!(world.shown(&relay).await["fallbacks"], tcp("master"));
    world.beat_with(&relay, tcp("master")).await.unwrap();
    assert_eq!(world.shown(&relay).await["fallbacks"], tcp("master"));
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn replicas_pass_on_fallbacks_and_the_need_for_tcp_but_give_out_no_port_of_their_own() {
    let one = World::new().await;
    let two = one.replica().await;
    let claim = json!({ "tcp": ["master", ":443"] });
    let (relay, _other) = (one.relay_with(claim.clone()).await, one.relay().await);
    let (ada, laptop) = (one.user("ada").await, two.device("ada").await);
    let mut host = one.host(&ada, "desk").await;
    for _ in 0..8 {
        let grants = two.open(&laptop, ("desk", &mut host), "", Some(true)).await;
        assert_eq!(grants.map(|mut it| it["fallbacks"].take()), [tcp(":443"), tcp(":443")]);
    }
    let reasons = one.beat_with(&relay, claim.clone()).await.unwrap().reasons;
    assert!(reasons.iter().any(|it| it.contains("another replica")), "{reasons:?}");

    two.master.shutdown().await;
    one.beat_with(&relay, claim.clone()).await.unwrap();
    assert_eq!(one.shown(&relay).await["fallbacks"], claim);
}
