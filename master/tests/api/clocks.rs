//! The master's clock, set wrong and then right again.

use serde_json::Value;
use wavry_protocol::KeyDocument;
use wavry_protocol::api::KEY_DOCUMENT_PATH;
use wavry_protocol::lease::{MAX_SKEW, UnverifiedLease};

use crate::world::*;

const YEAR: i64 = 365 * 86_400;

/// Whether a relay with the master's time and key document would take `lease`.
async fn is_usable(world: &World, lease: &str) -> bool {
    let keys: KeyDocument = world.link.get(KEY_DOCUMENT_PATH).send().await.unwrap();
    let (token, now) = (UnverifiedLease::parse(lease).unwrap(), world.clock.now());
    let key = keys.signing_keys.iter().find(|key| key.kid == *token.kid()).unwrap();
    (key.valid_from..key.valid_until).contains(&now)
        && token.verify(&key.public_key).unwrap().check_time(now, MAX_SKEW / 2).is_ok()
}

#[tokio::test]
async fn a_session_is_renewed_through_steps_of_the_clock_either_way() {
    let world = World::new().await;
    let (relay, mut ada) = (world.relay().await, world.user("ada").await);
    let (mut held, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    for seconds in [20, -20, 600, 0, 7200, 0, -7200, 0] {
        world.clock.set_off_by(seconds);
        world.beat(&relay, |_| {}).await.unwrap();
        ada = world.refresh(&ada).await.unwrap();
        held = world.renew(&ada, held.jti).await.unwrap();
        assert!(is_usable(&world, held.lease.expose()).await, "{seconds}");
    }
}

#[tokio::test]
async fn keys_dated_by_a_wrong_year_are_dated_again() {
    for seconds in [YEAR, -YEAR] {
        let mut world = World::with(|s| s.admins.admin_token_life_secs = 2 * YEAR as u64).await;
        let root_key = world.master.root_key();
        for (name, seconds) in [("ada", seconds), ("bob", 0)] {
            world.clock.set_off_by(seconds);
            world = world.restart().await;
            let (_relay, user) = (world.relay().await, world.user(name).await);
            let (grant, _) = world.connect(&user, &mut world.host(&user, "desk").await).await;
            assert!(is_usable(&world, grant.lease.expose()).await);
        }
        let keys = world.link.get("/v1/admin/keys").bearer(&world.admin());
        let keys: Value = keys.send().await.unwrap();
        let next: wavry_protocol::Timestamp =
            keys["next_rotation"].as_str().unwrap().parse().unwrap();
        assert!(next <= world.clock.now() + 90 * DAY && world.master.root_key() == root_key);
    }
}

#[tokio::test]
async fn a_clock_set_back_uses_up_nobodys_allowance() {
    let world = World::with(|s| s.limits.auth_per_minute = 10).await;
    let noon = (43_200 - world.clock.now().as_millis() / 1000 % 86_400) % 86_400;
    world.clock.set_off_by(noon);
    world.register("ada", None).await.unwrap();
    world.clock.set_off_by(noon - 3600);
    world.register("bob", None).await.unwrap();
}

#[tokio::test]
async fn a_start_in_the_wrong_year_spends_no_key_of_an_absent_root_and_deletes_no_record() {
    let mut world = World::new().await;
    world.user("ada").await;
    world.keys("export-root --root-file root.key --rotations 2").await.unwrap();
    world = world.restart().await;
    let kept = async |world: &World| {
        let logins = world.column("SELECT id FROM logins").await;
        (world.key_document().await.signing_keys, logins)
    };
    let before = kept(&world).await;
    assert!(!before.1.is_empty());
    for seconds in [2 * YEAR, 0] {
        world.clock.set_off_by(seconds);
        world = world.restart().await;
    }
    assert_eq!(kept(&world).await, before);
}

#[tokio::test]
async fn a_relay_last_heard_by_a_fast_clock_does_not_stay_alive() {
    let mut world = World::new().await;
    world.clock.set_off_by(20 * 86_400);
    world = world.restart().await;
    world.relay().await;
    world.clock.set_off_by(0);
    world = world.restart().await;
    let heard_at = world.column("SELECT CAST(heard_at AS TEXT) FROM relays").await;
    assert!(heard_at[0].parse::<i64>().unwrap() <= world.clock.now().as_millis());
}
