//! The relays that a user is shown.

use wavry_protocol::SigningKey;
use wavry_protocol::api::*;

use crate::world::*;

async fn sample(world: &World, who: &Tokens) -> Vec<SampledRelay> {
    let request = world.link.get("/v1/me/relays").bearer(&who.access_token);
    request.send::<RelaySample>().await.unwrap().relays
}

#[tokio::test]
async fn asking_again_shows_a_user_no_more_relays() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    for _ in 0..18 {
        world.relay().await;
    }
    let first = sample(&world, &ada).await;
    assert_eq!(first.len(), 16);
    assert_eq!(sample(&world, &ada).await, first);
    assert_ne!(sample(&world, &world.user("bob").await).await, first);
}

#[tokio::test]
async fn a_relay_that_takes_no_sessions_shows_its_wrong_clock_and_never_its_address() {
    let world = World::new().await;
    let (ada, banned) = (world.user("ada").await, world.relay().await);
    world.impose("relay", banned.id).await;
    let unverified = world.join(&SigningKey::generate(), None).await.unwrap();
    assert_eq!(sample(&world, &ada).await, []);

    world.beat(&unverified, |beat| beat.time = Some(world.clock.now() - HOUR)).await.unwrap();
    let [relay] = &sample(&world, &ada).await[..] else { panic!() };
    assert!(relay.relay_id == unverified.id && relay.addresses.is_empty());
    assert_eq!(relay.clock_ahead_ms.unwrap() / 60_000, -60);
}
