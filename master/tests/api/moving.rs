//! Sessions that change relays, and the record of who has used which.

use serde_json::{Value, json};
use wavry_protocol::api::*;
use wavry_protocol::lease::UnverifiedLease;
use wavry_protocol::{KeyDocument, RelayId};

use crate::world::*;

impl World {
    async fn leave(&self, who: &Tokens, grant: &Grant) -> Grant {
        let request = Renew { leave: Some(grant.relay.relay_id), ..Renew::default() };
        let path = format!("/v1/leases/{}/renew", grant.jti);
        self.link.post(&path).bearer(&who.access_token).json(&request).send().await.unwrap()
    }

    async fn notices(&self, who: &Tokens) -> Vec<Notice> {
        self.link
            .get("/v1/me/notices")
            .bearer(&who.access_token)
            .send::<Notices>()
            .await
            .unwrap()
            .notices
    }

    /// The relay that the token itself names.
    async fn signed_for(&self, grant: &Grant) -> RelayId {
        let document: KeyDocument = self.link.get(KEY_DOCUMENT_PATH).send().await.unwrap();
        let token = UnverifiedLease::parse(grant.lease.expose()).unwrap();
        document
            .signing_keys
            .iter()
            .find_map(|key| token.verify(&key.public_key).ok())
            .unwrap()
            .relay_id
    }
}

#[tokio::test]
async fn a_session_moves_once_when_both_peers_ask_and_stays_if_there_is_nowhere_to_go() {
    let world = World::new().await;
    let (old, ada, desk) =
        (world.relay().await, world.user("ada").await, world.device("ada").await);
    let mut host = world.host(&desk, "desk").await;
    let (first, _) = world.connect(&ada, &mut host).await;
    let stayed = world.leave(&ada, &first).await;
    assert_eq!((stayed.relay.relay_id, grant(&mut host).await.jti), (old.id, stayed.jti));

    let new = world.relay().await;
    let moved = world.leave(&ada, &stayed).await;
    assert_eq!(
        (moved.relay.relay_id, world.signed_for(&moved).await, moved.session_id),
        (new.id, new.id, first.session_id)
    );
    assert_eq!(grant(&mut host).await.relay, moved.relay);
    assert_eq!(world.leave(&desk, &stayed).await.jti, moved.jti);
    assert_eq!(world.renew(&ada, moved.jti).await.unwrap().relay.relay_id, new.id);
}

#[tokio::test]
async fn a_relay_just_left_is_the_last_resort_and_a_revocation_reaches_them_all() {
    let world = World::new().await;
    let (relays, ada) =
        ([world.relay().await, world.relay().await, world.relay().await], world.user("ada").await);
    let (mut lease, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    let mut visited = vec![lease.relay.relay_id];
    for _ in 0..3 {
        lease = world.leave(&ada, &lease).await;
        visited.push(lease.relay.relay_id);
    }
    assert!(
        relays.iter().all(|relay| visited[..3].contains(&relay.id)) && visited[3] != visited[2]
    );
    world.revoke(lease.jti).await.unwrap();
    for relay in &relays {
        assert_eq!(world.revocations(relay).await[0].session_id, lease.session_id);
    }
}

#[tokio::test]
async fn a_relays_users_are_listed_and_warned_even_after_they_have_moved_on() {
    let world = World::new().await;
    let (bad, ada, bob) = (world.relay().await, world.user("ada").await, world.user("bob").await);
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    let _good = world.relay().await;
    world.leave(&ada, &first).await;
    world.beat(&bad, |report| report.draining = true).await.unwrap();
    world.connect(&bob, &mut world.host(&bob, "desk").await).await;

    let uses = world.view(&format!("relays/{}/sessions", bad.id)).await;
    let column = |name: &str| {
        uses["items"].as_array().unwrap().iter().map(|item| item[name].clone()).collect::<Value>()
    };
    assert_eq!(
        (column("session_id"), column("client_user_id")),
        (json!([first.session_id]), json!([ada.user_id]))
    );
    let route = format!("relays/{}/warn", bad.id);
    let too_recent = json!({"message": "x", "since": world.clock.now() + HOUR});
    assert_eq!(world.switch(&route, too_recent).await.unwrap()["users"], 0);
    assert_eq!(
        world.switch(&route, json!({"message": "It logged addresses."})).await.unwrap()["users"],
        1
    );
    assert_eq!(
        (world.notices(&ada).await[0].message.as_str(), world.notices(&bob).await.len()),
        ("It logged addresses.", 0)
    );
    world.clock.advance(29 * DAY);
    assert_eq!(world.notices(&world.device("ada").await).await.len(), 1);
    world.clock.advance(DAY);
    assert_eq!(world.notices(&world.device("ada").await).await, []);
}

#[tokio::test]
async fn a_plain_renewal_leaves_a_relay_that_is_draining() {
    let world = World::new().await;
    let (old, ada) = (world.relay().await, world.user("ada").await);
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    let new = world.relay().await;
    world.beat(&old, |report| report.draining = true).await.unwrap();
    assert_eq!(world.renew(&ada, first.jti).await.unwrap().relay.relay_id, new.id);
}
