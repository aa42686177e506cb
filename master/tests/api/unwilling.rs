//! What one side of a share cannot learn of the other.

use futures_util::FutureExt;
use serde_json::json;
use wavry_client::{Client, Options};
use wavry_protocol::api::{Grant, Renew, RingPage, RoundTrip, Vantage};
use wavry_protocol::{NoiseSecret, RelayId};

use crate::circle::*;
use crate::world::*;

#[tokio::test]
async fn a_share_shows_a_guests_ring_only_once_the_guest_has_used_it() {
    let world = World::new().await;
    let (_relay, [desk]) = (world.relay().await, world.circle("ada", ["desk"]).await);
    let _host = Doorman::start(&desk, "desk").await;
    let [bob, ..] = world.circle("bob", ["bob", "phone", "tablet"]).await;
    let entries = async || {
        let mut seen = Vec::new();
        for after in 0..5 {
            let path = format!("/v1/ring?username=bob&after={after}");
            let page: RingPage = desk.call(|link| link.get(&path)).await.unwrap();
            seen.push(page.entries.len());
        }
        seen
    };
    desk.share("desk", "bob").await.unwrap();
    assert_eq!(entries().await, [1, 0, 0, 0, 0]);
    assert_eq!(knock(&bob, "ada/desk").await, ADMITTED);
    assert_eq!(entries().await, [4, 3, 2, 1, 0]);
    bob.drop_share("ada/desk").await.unwrap();
    desk.share("desk", "bob").await.unwrap();
    assert_eq!(entries().await, [1, 0, 0, 0, 0]);
}

/// Ada's desk and Bob, who may reach it, with one enrolled relay and Bob's volunteer.
struct Scene {
    world: World,
    desk: Client,
    bob: Client,
    enrolled: Relay,
    volunteer: RelayId,
}

impl Scene {
    async fn new() -> Self {
        let world = World::with(|settings| {
            (settings.limits.leases_per_minute, settings.max_sessions_per_user) = (100, 100);
            settings.fleet.probation_share_percent = 100;
        })
        .await;
        let (enrolled, volunteer) = (world.relay().await, world.volunteer().await.id);
        let (desk, bob) = (world.install("ada", "desk").await, world.install("bob", "bob").await);
        let _host = desk.host("desk").await.unwrap();
        desk.share("desk", "bob").await.unwrap();
        Self { world, desk, bob, enrolled, volunteer }
    }

    /// Bob's lease from a host that runs the library, or why there is none.
    async fn lease(&self, [host, guest]: [bool; 2]) -> Result<Grant, String> {
        let options =
            |relay_only| if relay_only { Options::relay_only() } else { Options::default() };
        let mut listener =
            self.desk.clone().with_options(options(host)).host("desk").await.unwrap();
        // The host only consents. If it went on, it would find no relay, and close the session.
        let (bob, accepting) = (self.bob.clone().with_options(options(guest)), async {
            assert!(listener.offer().await.unwrap().accept().now_or_never().is_none());
        });
        let ask = bob.request_lease("ada/desk", NoiseSecret::generate().public_key());
        tokio::join!(ask, accepting).0.map_err(|error| error.to_string())
    }

    fn steering(&self) -> Vantage {
        let round_trips = vec![RoundTrip { relay_id: self.enrolled.id, ms: u32::MAX }];
        Vantage { region: None, round_trips }
    }

    async fn leave(&self, grant: &Grant) -> RelayId {
        let request = Renew { leave: Some(grant.relay.relay_id), vantage: self.steering() };
        let path = format!("/v1/leases/{}/renew", grant.jti);
        let next: Grant = self.bob.call(|link| link.post(&path).json(&request)).await.unwrap();
        next.relay.relay_id
    }

    async fn drain(&self, draining: bool) {
        self.world.beat(&self.enrolled, |report| report.draining = draining).await.unwrap();
    }
}

#[tokio::test]
async fn a_session_with_a_user_who_hides_an_address_never_goes_on_a_volunteer() {
    let scene = Scene::new().await;
    for relay_only in [[true, false], [false, true]] {
        let grant = scene.lease(relay_only).await.unwrap();
        assert_eq!([grant.relay.relay_id, scene.leave(&grant).await], [scene.enrolled.id; 2]);
        scene.drain(true).await;
        assert_eq!(scene.leave(&grant).await, scene.enrolled.id);
        assert!(scene.lease(relay_only).await.unwrap_err().contains("enrolled"));
        scene.drain(false).await;
    }
    // Two who would show each other their addresses anyway may use any relay.
    let grant = scene.lease([false; 2]).await.unwrap();
    assert!([grant.relay.relay_id, scene.leave(&grant).await].contains(&scene.volunteer));
}

#[tokio::test]
async fn a_host_that_does_not_say_gets_a_volunteer_only_as_a_last_resort() {
    let scene @ Scene { world, bob, .. } = &Scene::new().await;
    let mut host = world.link.socket("/v1/ws", &world.access_token("desk")).await.unwrap();
    claim(&mut host, "desk").await.unwrap();
    let request =
        json!({ "host": "ada/desk", "session_key": CLIENT_KEY, "vantage": scene.steering() });
    let ask = bob.call::<Grant>(|link| link.post("/v1/leases?relay_only=false").json(&request));
    let grant = tokio::join!(ask, consent(&mut host)).0.unwrap();
    assert_eq!([grant.relay.relay_id, scene.leave(&grant).await], [scene.enrolled.id; 2]);
    scene.drain(true).await;
    assert_eq!(scene.leave(&grant).await, scene.volunteer);
}
