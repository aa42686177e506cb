//! Canary tokens.

use serde_json::{Value, json};
use wavry_protocol::Secret;
use wavry_protocol::api::KEY_DOCUMENT_PATH;

use crate::world::*;

const ALERTS: &str = "SELECT event FROM audit WHERE class = 'incident' AND event LIKE 'canary%'";

async fn plant(world: &World, body: Value) -> Answer<(String, Secret)> {
    let request = world.link.post("/v1/admin/canaries").bearer(&world.admin()).json(&body);
    let made: Value = request.send().await?;
    Ok((made["id"].as_str().unwrap().into(), made["token"].as_str().unwrap().into()))
}

async fn answer(world: &World, path: &str, token: &Secret) -> (u16, String) {
    let request = browser().get(world.url(path)).bearer_auth(token.expose());
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test]
async fn a_canary_is_answered_as_any_bad_token_and_raises_one_alert_a_minute() {
    let world = World::new().await;
    let (id, token) = plant(&world, json!({ "name": "the wiki" })).await.unwrap();
    assert_eq!(token.expose().len(), world.admin().expose().len());
    for path in ["/v1/admin/keys", "/v1/me", "/v1/relays/revocations", KEY_DOCUMENT_PATH] {
        let ordinary = answer(&world, path, &Secret::random()).await;
        assert_eq!(ordinary.0 == 401, path != KEY_DOCUMENT_PATH);
        assert_eq!(answer(&world, path, &token).await, ordinary);
    }
    assert_eq!(world.metric("canary_trips_total").await, 4.0);
    assert_eq!(world.column(ALERTS).await, ["canary_tripped"]);
    world.clock.advance(MINUTE);
    futures_util::future::join_all([(); 8].map(|()| answer(&world, "/v1/me", &token))).await;
    world.user("ada").await;
    let list: Value =
        world.link.get("/v1/admin/canaries").bearer(&world.admin()).send().await.unwrap();
    assert_eq!((&list["items"][0]["id"], &list["items"][0]["trips"]), (&json!(id), &json!(2)));
    assert!(!crate::database::contents(&world.settings).await.contains(token.expose()));

    let delete = || world.link.delete(&format!("/v1/admin/canaries/{id}")).bearer(&world.admin());
    delete().send::<()>().await.unwrap();
    assert_eq!(refusal(delete().send::<()>().await), "404 unknown_canary");
    answer(&world, "/v1/me", &token).await;
    assert_eq!(world.metric("canary_trips_total").await, 12.0);
    assert_eq!(refusal(plant(&world, json!({ "name": "a\nb" })).await), "400 invalid_canary_name");
}

#[tokio::test]
async fn a_canary_so_set_locks_the_master_down_each_time_it_is_used() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let (_, token) = plant(&world, json!({ "name": "backups", "lockdown": true })).await.unwrap();
    for _ in 0..2 {
        world.me(&ada.access_token).await.unwrap();
        assert_eq!(answer(&world, "/v1/admin/keys", &token).await.0, 401);
        assert_eq!(refusal(world.me(&ada.access_token).await), "503 lockdown");
        let lift = world.link.post("/v1/admin/lockdown").bearer(&world.admin());
        lift.json(&json!({ "enabled": false })).send::<Value>().await.unwrap();
    }
}
