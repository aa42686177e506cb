//! A master whose database an intruder rewrites. Its own checks are then worth nothing.

use serde_json::json;
use wavry_client::{Client, Distrust, RingError};
use wavry_protocol::api::{Login, RingChange, RingEntry, Tokens};
use wavry_protocol::ring::{self, Ring};

use crate::circle::*;
use crate::world::*;

const CAUGHT: &str = "403 host_distrusts";

/// Ada's desk, which is hosting, her laptop, and an intruder's device in her account.
struct Scene {
    world: World,
    desk: Client,
    laptop: Client,
    host: Doorman,
    intruder: (Login, Tokens),
}

/// A user's ring as the database holds it.
#[derive(Clone)]
pub(crate) struct Stored {
    state: String,
    vault: String,
    entries: Vec<String>,
}

impl World {
    pub(crate) async fn rewrite(&self, sql: &'static str, values: &[&str]) {
        let query = values.iter().fold(sqlx::query(sql), |query, &value| query.bind(value));
        assert!(query.execute(&mut self.db().await).await.unwrap().rows_affected() > 0, "{sql}");
    }

    pub(crate) async fn id_of(&self, user: &str) -> String {
        let select = sqlx::query_scalar("SELECT id FROM users WHERE username = $1").bind(user);
        select.fetch_one(&mut self.db().await).await.unwrap()
    }

    pub(crate) async fn stored(&self, user: &str) -> Stored {
        let (user, db) = (self.id_of(user).await, &mut self.db().await);
        let ring = sqlx::query_as("SELECT state, vault FROM rings WHERE user_id = $1").bind(&user);
        let (state, vault) = ring.fetch_one(&mut *db).await.unwrap();
        let entries =
            sqlx::query_scalar("SELECT entry FROM ring_entries WHERE user_id = $1 ORDER BY place");
        Stored { state, vault, entries: entries.bind(&user).fetch_all(db).await.unwrap() }
    }

    pub(crate) async fn serve(&self, user: &str, Stored { state, vault, entries }: &Stored) {
        let user = self.id_of(user).await;
        self.rewrite("DELETE FROM rings WHERE user_id = $1", &[&user]).await;
        self.rewrite("INSERT INTO rings VALUES ($1, $2, $3, 0)", &[&user, state, vault]).await;
        for (place, entry) in entries.iter().enumerate() {
            let insert = "INSERT INTO ring_entries VALUES ($1, CAST($2 AS BIGINT), $3)";
            self.rewrite(insert, &[&user, &place.to_string(), entry]).await;
        }
    }

    /// A device in `user`'s account that the master counts as approved.
    async fn plant(&self, user: &str) -> (Login, Tokens) {
        let login = login(user);
        let tokens = self.login(&login).await.unwrap();
        self.rewrite(
            "UPDATE devices SET approved = 1 WHERE id = $1",
            &[&keys_of(&login).id().to_string()],
        )
        .await;
        (login, tokens)
    }
}

impl Stored {
    /// A whole ring of the intruder's own making.
    fn false_one((login, tokens): &(Login, Tokens)) -> Self {
        let first = update(
            None,
            login,
            RingChange::Start { user_id: tokens.user_id, device: keys_of(login) },
        );
        let state = json!(Ring::start(&first.entry).unwrap()).to_string();
        Self { state, vault: first.vault, entries: vec![json!(first.entry).to_string()] }
    }
}

impl Scene {
    async fn new() -> Self {
        let world = World::with(|settings| settings.limits.leases_per_minute = 100).await;
        let (_, [desk, laptop]) =
            (world.relay().await, world.circle("ada", ["desk", "laptop"]).await);
        let (host, intruder) = (Doorman::start(&desk, "desk").await, world.plant("ada").await);
        assert_eq!(knock(&laptop, "desk").await, ADMITTED);
        Self { world, desk, laptop, host, intruder }
    }

    /// Why the desk turns the intruder away.
    async fn intrude(&mut self) -> Distrust {
        assert_eq!(refusal(self.world.ask(&self.intruder.1, "desk").await), CAUGHT);
        self.host.reason().await
    }
}

#[tokio::test]
async fn a_swapped_noise_key_is_caught_by_the_host_and_by_the_client() {
    let mut scene = Scene::new().await;
    let Scene { world, laptop, intruder, .. } = &scene;
    let swap = "UPDATE devices SET noise_key = $1 WHERE id = $2";
    let (key, id) = (keys_of(&intruder.0).noise_key.to_string(), laptop.device().id().to_string());
    world.rewrite(swap, &[&key, &id]).await;
    assert_eq!(knock(laptop, "desk").await, "host_distrusts");

    let mut impostor = world.host(&intruder.1, "server").await;
    let (asked, ()) = tokio::join!(ask(laptop, "server"), consent(&mut impostor));
    assert_eq!(distrust(asked), Distrust::UnknownKey);
    assert_eq!(scene.host.reason().await, Distrust::UnknownKey);
}

#[tokio::test]
async fn an_added_device_is_caught_with_or_without_an_entry_or_a_whole_ring_for_it() {
    let mut scene = Scene::new().await;
    assert_eq!(scene.intrude().await, Distrust::UnknownKey);

    let honest = scene.world.stored("ada").await;
    let (ring, device): (Ring, _) =
        (serde_json::from_str(&honest.state).unwrap(), keys_of(&scene.intruder.0));
    let consent = device_key().sign(ring::consent(ring.id(), device.id()).as_bytes());
    let own = update(Some(&ring), &scene.intruder.0, RingChange::Add { device, consent }).entry;
    let posing = RingEntry { author: scene.laptop.device().id(), ..own.clone() };
    for (entry, error) in [(own, RingError::NotAuthorised), (posing, RingError::BadSignature)] {
        let mut forged = honest.clone();
        forged.entries.push(json!(entry).to_string());
        forged.state = forged.state.replace("\"length\":2", "\"length\":3");
        scene.world.serve("ada", &forged).await;
        assert_eq!(scene.intrude().await, Distrust::Forged(error));
    }

    scene.world.serve("ada", &Stored::false_one(&scene.intruder)).await;
    assert_eq!(scene.intrude().await, Distrust::Replaced(None));
    assert_eq!(distrust(ask(&scene.laptop, "desk").await), Distrust::Replaced(None));
    assert_eq!(distrust(scene.desk.accept_ring(ring.id()).await), Distrust::UnexpectedRing);
}

#[tokio::test]
async fn an_invented_or_revived_share_is_caught_by_the_host() {
    let mut scene = Scene::new().await;
    let Scene { world, desk, laptop, host, .. } = &mut scene;
    let (eve, _other) = (world.install("eve", "eve").await, Doorman::start(desk, "printer").await);
    let users = [world.id_of("ada").await, world.id_of("eve").await];
    let invent = async || {
        world
            .rewrite("INSERT INTO shares VALUES ($1, 'desk', $2, 0)", &[&users[0], &users[1]])
            .await
    };
    laptop.share("printer", "eve").await.unwrap();
    invent().await;
    assert_eq!(knock(&eve, "ada/desk").await, "host_distrusts");
    assert_eq!(host.reason().await, Distrust::NotShared);

    laptop.share("desk", "eve").await.unwrap();
    assert_eq!(knock(&eve, "ada/desk").await, ADMITTED);
    let sharing = world.stored("ada").await;
    laptop.withdraw_share("desk", "eve").await.unwrap();
    let withdrawn = world.stored("ada").await;
    invent().await;
    world.serve("ada", &Stored { vault: sharing.vault, ..withdrawn.clone() }).await;
    assert_eq!(knock(&eve, "ada/desk").await, "host_distrusts");
    assert_eq!(host.reason().await, Distrust::BadVault);
    world.serve("ada", &withdrawn).await;
    assert_eq!(knock(&eve, "ada/desk").await, "host_distrusts");
    assert_eq!(host.reason().await, Distrust::NotShared);
}

#[tokio::test]
async fn an_old_ring_or_a_fork_is_caught_until_the_owner_accepts_it() {
    let mut scene = Scene::new().await;
    let stolen = scene.world.install("ada", "stolen").await;
    scene.laptop.approve_device(stolen.device().id()).await.unwrap();
    let (old, id) = (scene.world.stored("ada").await, stolen.check_approval().await.unwrap());
    let spare = scene.world.install("ada", "spare").await;
    scene.desk.approve_device(spare.device().id()).await.unwrap();

    scene.world.serve("ada", &old).await;
    assert_eq!(knock(&stolen, "desk").await, "host_distrusts");
    assert_eq!(scene.host.reason().await, Distrust::Rewritten(None));
    for name in ["one", "two"] {
        stolen.approve_device(scene.world.install("ada", name).await.device().id()).await.unwrap();
        assert_eq!(scene.intrude().await, Distrust::Rewritten(None));
    }
    // Logging in again does not shed the pin.
    let desk = scene.world.install("ada", "desk").await;
    assert_eq!(distrust(desk.check_approval().await), Distrust::Rewritten(None));
    desk.accept_ring(id).await.unwrap();
    assert_eq!(desk.check_approval().await.unwrap(), id);
}

#[tokio::test]
async fn another_users_ring_is_held_to_its_pin_on_both_sides_of_a_share() {
    let mut scene = Scene::new().await;
    let Scene { world, laptop, host, intruder, .. } = &mut scene;
    let [bob] = world.circle("bob", ["bob"]).await;
    let before = world.stored("bob").await;
    laptop.share("desk", "bob").await.unwrap();
    assert_eq!(knock(&bob, "ada/desk").await, ADMITTED);
    let (honest, mole) = (world.stored("bob").await, world.plant("bob").await);
    let (false_one, whose) = (Stored::false_one(&mole), Some("bob".to_owned()));
    for (ring, reason) in [
        (&honest, Distrust::UnknownKey),
        (&before, Distrust::Rewritten(whose.clone())),
        (&false_one, Distrust::Replaced(whose)),
    ] {
        world.serve("bob", ring).await;
        assert_eq!(refusal(world.ask(&mole.1, "ada/desk").await), CAUGHT);
        assert_eq!(host.reason().await, reason);
    }
    // Had it been a recovery, Ada would accept it on any of her devices.
    let ring: Ring = serde_json::from_str(&false_one.state).unwrap();
    let own = laptop.check_approval().await.unwrap();
    assert_eq!(distrust(laptop.accept_ring_of("bob", own).await), Distrust::UnexpectedRing);
    laptop.accept_ring_of("bob", ring.id()).await.unwrap();
    assert_eq!(refusal(world.ask(&mole.1, "ada/desk").await), "403 host_refused");

    world.serve("bob", &honest).await;
    world.serve("ada", &Stored::false_one(intruder)).await;
    assert_eq!(distrust(ask(&bob, "ada/desk").await), Distrust::Replaced(Some("ada".into())));
}

#[tokio::test]
async fn a_new_device_that_was_shown_a_false_ring_is_caught_at_its_approval() {
    let Scene { world, laptop, intruder, .. } = &Scene::new().await;
    let honest = world.stored("ada").await;
    world.serve("ada", &Stored::false_one(intruder)).await;
    let new = world.install("ada", "new").await;
    world.serve("ada", &honest).await;
    assert_eq!(distrust(laptop.approve_device(new.device().id()).await), Distrust::MisledDevice);
}

#[tokio::test]
async fn giving_the_account_another_id_does_not_shed_a_devices_pin() {
    let Scene { world, .. } = &Scene::new().await;
    world.install("eve", "eve").await;
    world.rewrite("UPDATE users SET email = 'gone@example.com' WHERE username = 'ada'", &[]).await;
    world.rewrite("UPDATE users SET email = 'ada@example.com' WHERE username = 'eve'", &[]).await;
    let laptop = world.install("ada", "laptop").await;
    assert_eq!(distrust(laptop.check_approval().await), Distrust::Replaced(None));
}

#[tokio::test]
async fn a_master_with_no_ring_gets_no_device_to_drop_its_pin_unasked() {
    let Scene { world, laptop, .. } = &Scene::new().await;
    let (waiting, id) =
        (world.install("ada", "waiting").await, laptop.check_approval().await.unwrap());
    world.rewrite("DELETE FROM rings", &[]).await;
    for device in [laptop, &waiting] {
        assert_eq!(distrust(device.check_approval().await), Distrust::Rewritten(None));
    }
    // Asked, it keeps the pin until the master has taken a ring in its place.
    sqlx::query("ALTER TABLE ring_entries RENAME TO hidden")
        .execute(&mut world.db().await)
        .await
        .unwrap();
    laptop.accept_ring(id).await.unwrap_err();
    assert_eq!(laptop.pinned_ring().await.unwrap(), Some(id));
    sqlx::query("ALTER TABLE hidden RENAME TO ring_entries")
        .execute(&mut world.db().await)
        .await
        .unwrap();
    laptop.accept_ring(id).await.unwrap();
    assert_ne!(laptop.check_approval().await.unwrap(), id);
}

#[tokio::test]
async fn a_share_that_the_master_hides_is_shown_and_can_be_made_with_a_new_ring() {
    let Scene { world, laptop, .. } = &Scene::new().await;
    world.install("bob", "bob").await;
    laptop.share("desk", "bob").await.unwrap();
    assert_eq!(laptop.unlisted_shares().await.unwrap(), []);
    world.rewrite("DELETE FROM shares", &[]).await;
    assert_eq!(laptop.unlisted_shares().await.unwrap(), [("desk".into(), "bob".into())]);
    laptop.withdraw_share("desk", "bob").await.unwrap();
    assert_eq!(laptop.unlisted_shares().await.unwrap(), []);

    let new = Stored::false_one(&world.plant("bob").await);
    world.serve("bob", &new).await;
    assert_eq!(distrust(laptop.share("desk", "bob").await), Distrust::Replaced(Some("bob".into())));
    let id = serde_json::from_str::<Ring>(&new.state).unwrap().id();
    laptop.share_with_ring("desk", "bob", id).await.unwrap();
    assert_eq!(laptop.pinned_ring_of("bob").await.unwrap(), Some(id));
}
