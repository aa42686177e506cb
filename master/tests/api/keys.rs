//! Rotating and revoking keys.

use serde_json::{Value, json};
use sqlx::Executor;
use tempfile::TempDir;
use wavry_master::{Clock, Settings};
use wavry_protocol::api::*;
use wavry_protocol::lease::UnverifiedLease;
use wavry_protocol::{KeyDocument, KeyStatus, Kid};

use crate::world::*;

impl World {
    pub(crate) async fn key_document(&self) -> KeyDocument {
        self.link.get(KEY_DOCUMENT_PATH).send().await.unwrap()
    }

    pub(crate) async fn change_keys(&self, action: &str, body: Value) -> Answer<Value> {
        let request = self.link.post(&format!("/v1/admin/keys/{action}")).bearer(&self.admin());
        if body.is_null() { request.send().await } else { request.json(&body).send().await }
    }

    pub(crate) async fn revoked_kids(&self, relay: &Relay) -> Vec<Kid> {
        let request = self.link.get("/v1/relays/revocations").bearer(&relay.token);
        request.send::<Revocations>().await.unwrap().kids
    }
}

pub(crate) fn kid(grant: &Grant) -> Kid {
    UnverifiedLease::parse(grant.lease.expose()).unwrap().kid().clone()
}

fn standby(document: &KeyDocument) -> Kid {
    document.signing_keys.iter().find(|key| key.status == KeyStatus::Standby).unwrap().kid.clone()
}

#[tokio::test]
async fn a_rotation_is_pushed_signs_with_a_published_key_and_logs_nobody_out() {
    let world = World::new().await;
    let (relay, ada, before) =
        (world.relay().await, world.user("ada").await, world.key_document().await);
    let mut pushes = world.link.socket("/v1/relays/ws", &relay.token).await.unwrap();
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;

    world.change_keys("rotate", Value::Null).await.unwrap();
    let RelayPush::Keys(after) = next(&mut pushes).await else { panic!() };
    after.verify(&before.root_key, before.serial + 1).unwrap();
    assert!(after.signing_keys.iter().any(|key| key.kid == kid(&first)));
    let second = world.renew(&ada, first.jti).await.unwrap();
    assert_eq!(kid(&second), standby(&before));

    world.change_keys("rotate", json!({ "key": "signing" })).await.unwrap();
    let third = world.renew(&ada, second.jti).await.unwrap();
    assert_eq!(kid(&third), kid(&second), "relays have had no notice of the next key");
    world.clock.advance(2 * MINUTE);
    assert_eq!(kid(&world.renew(&ada, third.jti).await.unwrap()), standby(&after));

    world.clock.advance(23 * HOUR);
    let world = world.restart().await;
    world.beat(&relay, |_| {}).await.unwrap();
    world.me(&world.refresh(&ada).await.unwrap().access_token).await.unwrap();
    let mistyped = world.change_keys("rotate", json!({ "key": "root" })).await;
    assert_eq!(refusal(mistyped), "400 invalid_json");
}

#[tokio::test]
async fn keys_rotate_by_themselves_each_quarter_and_the_old_ones_go() {
    let world = World::new().await;
    let before = world.key_document().await;
    let expiry = world.metric("signing_key_expiry_timestamp_seconds").await;
    assert_eq!(expiry as i64 * 1000, before.signing_keys[0].valid_until.as_millis());
    world.clock.advance(90 * DAY);
    until(3, async || world.key_document().await.signing_keys.len()).await;
    world.clock.advance(14 * DAY);
    until(standby(&before), async || world.key_document().await.signing_keys[0].kid.clone()).await;

    let status: Value =
        world.link.get("/v1/admin/keys").bearer(&world.admin()).send().await.unwrap();
    assert_eq!(status["encryption_keys"].as_array().unwrap().len(), 1);
    let rotations = world.column("SELECT detail FROM audit WHERE event = 'keys_rotated'").await;
    assert_eq!(rotations, ["signing encryption"]);
}

#[tokio::test]
async fn a_revoked_key_is_pushed_pulled_and_never_signs_again() {
    let world = World::new().await;
    let (relay, ada, before) =
        (world.relay().await, world.user("ada").await, world.key_document().await);
    let mut pushes = world.link.socket("/v1/relays/ws", &relay.token).await.unwrap();
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;

    for _ in 0..2 {
        world.change_keys("revoke", json!({ "kid": kid(&first) })).await.unwrap();
    }
    assert!(matches!(next(&mut pushes).await, RelayPush::Keys(_)));
    let RelayPush::Revoked(revoked) = next(&mut pushes).await else { panic!() };
    assert_eq!(revoked.kids, [kid(&first)]);
    assert_eq!(world.revoked_kids(&relay).await, [kid(&first)]);
    assert_eq!(kid(&world.renew(&ada, first.jti).await.unwrap()), standby(&before));
    let stranger = json!({ "kid": before.root_key.kid() });
    assert_eq!(refusal(world.change_keys("revoke", stranger).await), "404 unknown_key");
}

#[tokio::test]
async fn resetting_the_encryption_key_ends_every_token_login_and_socket() {
    let world = World::new().await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    let mut pushes = world.link.socket("/v1/relays/ws", &relay.token).await.unwrap();
    let mut socket = world.host(&ada, "desk").await;
    world.change_keys("reset-encryption", Value::Null).await.unwrap();
    closed(&mut socket).await;
    closed(&mut pushes).await;
    assert_eq!(refusal(world.me(&ada.access_token).await), "401 invalid_token");
    assert!(refusal(world.refresh(&ada).await).starts_with("401"));
    assert_eq!(refusal(world.beat(&relay, |_| {}).await), "401 invalid_token");
    world.me(&world.device("ada").await.access_token).await.unwrap();
}

#[tokio::test]
async fn a_token_under_a_key_that_this_replica_has_not_heard_of_is_read_at_once() {
    let world = World::new().await;
    let put = async |(revision, sealed): &(i64, String)| {
        let update = sqlx::query("UPDATE key_ring SET revision = $1, sealed = $2");
        world.db().await.execute(update.bind(revision).bind(sealed)).await.unwrap();
    };
    let get = async || {
        let select = sqlx::query_as("SELECT revision, sealed FROM key_ring");
        select.fetch_one(&mut world.db().await).await.unwrap()
    };
    let old = get().await;
    world.change_keys("rotate", json!({ "key": "encryption" })).await.unwrap();
    let (new, ada) = (get().await, world.user("ada").await);
    put(&old).await;
    until(true, async || world.me(&ada.access_token).await.is_err()).await;
    put(&new).await;
    world.me(&ada.access_token).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL, named by WAVRY_TEST_POSTGRES"]
async fn replicas_that_start_together_share_their_keys_and_rotate_them_once() {
    let server = std::env::var("WAVRY_TEST_POSTGRES").unwrap();
    let (url, shared) = (crate::database::fresh_on(&server).await, TempDir::new().unwrap());
    let clock = Clock::default();
    let start = async || {
        let folder = TempDir::new().unwrap();
        let mut settings = Settings { database_url: Some(url.clone()), ..settings(&folder) };
        settings.keys.storage_key_file = Some(shared.path().join("storage.key"));
        World::start(settings, clock.clone(), folder).await
    };
    let (a, b) = tokio::join!(start(), start());
    assert_eq!(a.key_document().await, b.key_document().await);
    clock.advance(90 * DAY);
    for world in [&a, &b] {
        until(3, async || world.key_document().await.signing_keys.len()).await;
    }
    b.me(&a.user("ada").await.access_token).await.unwrap();
    assert_eq!(a.column("SELECT event FROM audit WHERE event = 'keys_rotated'").await.len(), 1);
}
