//! The metrics that alerts rest on.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use wavry_protocol::SigningKey;
use wavry_protocol::api::DeviceMessage;

use crate::world::*;

#[tokio::test]
async fn a_hosts_wait_to_consent_is_not_counted_as_the_masters_time() {
    let world = World::new().await;
    let (_relay, ada) = (world.relay().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let time = async || world.metric("request_duration_seconds_sum").await;
    let (before, began, pause) = (time().await, Instant::now(), Duration::from_secs(1));
    let slow_host = async {
        let session_id = offer(&mut host).await;
        tokio::time::sleep(pause).await;
        let (session_key, vantage) = (HOST_KEY, Default::default());
        host.send(&DeviceMessage::Consent { session_id, session_key, vantage }).await.unwrap();
    };
    tokio::join!(world.ask(&ada, "desk"), slow_host).0.unwrap();
    let (taken, counted) = (began.elapsed(), time().await - before);
    assert!(0.0 < counted && counted < (taken - pause / 2).as_secs_f64(), "{counted} of {taken:?}");
}

#[tokio::test]
async fn an_enrolled_relay_is_offline_until_it_is_banned_and_a_strangers_never_is() {
    let world = World::new().await;
    let links = async || {
        let count = async |link| world.metric(&format!("relays_trusted{{link=\"{link}\"}}")).await;
        [count("online").await, count("offline").await]
    };
    assert_eq!(links().await, [0.0, 0.0]);
    let (steady, lost) = (world.relay().await, world.relay().await);
    world.join(&SigningKey::generate(), None).await.unwrap();
    assert_eq!(links().await, [2.0, 0.0]);

    world.clock.advance(2 * MINUTE);
    world.beat(&steady, |beat| beat.info.region = Some("mars".into())).await.unwrap();
    assert_eq!(links().await, [1.0, 1.0]);
    assert_eq!(world.metric("leases_issued_total{region=\"mars\"}").await, 0.0);
    world.clock.advance(3 * 24 * 60 * MINUTE);
    assert_eq!(links().await, [0.0, 2.0]);

    let ban = json!({ "target_type": "relay", "target_id": lost.id, "reason": "retired" });
    let request = world.link.post("/v1/admin/bans").bearer(&world.admin()).json(&ban);
    request.send::<Value>().await.unwrap();
    assert_eq!(links().await, [0.0, 1.0]);
}

#[tokio::test]
async fn a_canarys_trip_shows_after_a_restart() {
    let (world, series) = (World::new().await, "canary_last_trip_timestamp_seconds");
    let request = world.link.post("/v1/admin/canaries").bearer(&world.admin());
    let canary: Value = request.json(&json!({ "name": "wiki" })).send().await.unwrap();
    assert_eq!(world.metric(series).await, 0.0);
    world.me(&canary["token"].as_str().unwrap().into()).await.unwrap_err();
    assert!(world.restart().await.metric(series).await > 0.0);
}
