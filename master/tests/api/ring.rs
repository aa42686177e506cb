//! The device ring, at an honest master.

use serde_json::{Value, json};
use wavry_client::{Client, Distrust, Error, RingError};
use wavry_protocol::UserId;
use wavry_protocol::api::{RingChange, RingPage, RingUpdate, Tokens};
use wavry_protocol::ring::Ring;

use crate::circle::*;
use crate::world::*;

async fn members(client: &Client) -> Vec<String> {
    let devices = client.devices().await.unwrap().devices.into_iter();
    devices.filter(|it| it.approved_by.is_some()).map(|it| it.name.unwrap()).collect()
}

async fn remove(by: &Client, device: &Client) -> Result<bool, Error> {
    by.remove_device(device.device().id()).await.map(|removal| removal.crossed)
}

#[tokio::test]
async fn the_password_alone_opens_no_host_and_changes_nothing() {
    let world = World::new().await;
    let (_relay, [desk]) = (world.relay().await, world.circle("ada", ["desk"]).await);
    let _host = Doorman::start(&desk, "desk").await;
    let laptop = world.install("ada", "laptop").await;
    let id = laptop.device().id();
    assert_eq!(distrust(ask(&laptop, "desk").await), Distrust::NotApproved(id));
    assert_eq!(distrust(laptop.host("laptop").await), Distrust::NotApproved(id));
    assert_eq!(distrust(laptop.approve_device(id).await), Distrust::NotApproved(id));

    // A thief's own program would not hold itself back.
    let thief = world.device("ada").await;
    let (token, closed) = (&thief.access_token, "403 device_not_approved");
    assert_eq!(refusal(world.ask(&thief, "desk").await), closed);
    assert_eq!(refusal(world.link.socket("/v1/ws", token).await), closed);
    let body = json!({ "password": PASSWORD, "new_password": "now it is mine", "host": "desk", "username": "eve" });
    for path in ["/v1/auth/password", "/v1/auth/totp/setup", "/v1/shares", "/v1/ring"] {
        assert_eq!(
            refusal(world.link.post(path).bearer(token).json(&body).send::<Value>().await),
            closed
        );
    }
    assert_eq!(
        refusal(world.link.delete("/v1/me").bearer(token).json(&body).send::<()>().await),
        closed
    );
    let page: RingPage = world.link.get("/v1/ring").bearer(token).send().await.unwrap();
    assert_eq!((page.entries.len(), page.vault), (1, None));

    assert!(matches!(
        desk.approve_device(thief.device_id.unwrap()).await,
        Err(Error::UnknownDevice)
    ));
    desk.remove_device(thief.device_id.unwrap()).await.unwrap();
    assert_eq!(refusal(world.me(token).await), "401 invalid_token");
    desk.approve_device(id).await.unwrap();
    assert_eq!(knock(&laptop, "desk").await, ADMITTED);
    assert_eq!(members(&laptop).await, ["desk", "laptop"]);
}

#[tokio::test]
async fn the_master_takes_only_the_callers_own_entry_for_its_own_account() {
    let (world, ada) = (World::new().await, login("ada"));
    world.register("ada", None).await.unwrap();
    let (tokens, other) = (world.login(&ada).await.unwrap(), world.device("ada").await);
    let post = async |who: &Tokens, update: &RingUpdate| {
        world.link.post("/v1/ring").bearer(&who.access_token).json(update).send::<()>().await
    };
    let start = |user_id| update(None, &ada, RingChange::Start { user_id, device: keys_of(&ada) });
    let first = start(tokens.user_id);
    for (who, update) in [
        (&other, &first),
        (&tokens, &start(UserId::random())),
        (&tokens, &RingUpdate { vault: "another".into(), ..first.clone() }),
    ] {
        assert_eq!(refusal(post(who, update).await), "400 invalid_ring_entry");
    }
    post(&tokens, &first).await.unwrap();
    assert_eq!(refusal(post(&tokens, &first).await), "409 ring_moved");

    let (ring, absent) = (Ring::start(&first.entry).unwrap(), keys_of(&login("ada")));
    let consent =
        device_key().sign(wavry_protocol::ring::consent(ring.id(), absent.id()).as_bytes());
    let add = update(Some(&ring), &ada, RingChange::Add { device: absent, consent });
    assert_eq!(refusal(post(&tokens, &add).await), "400 invalid_ring_entry");
    let dismiss = world.link.delete(&format!("/v1/devices/{}", tokens.device_id.unwrap()));
    assert_eq!(
        refusal(dismiss.bearer(&tokens.access_token).send::<()>().await),
        "404 unknown_device"
    );
    let bob = world.user("bob").await;
    let read = world.link.get("/v1/ring?username=ada").bearer(&bob.access_token);
    assert_eq!(refusal(read.send::<Value>().await), "404 unknown_user");
}

#[tokio::test]
async fn a_removed_device_is_out_at_once_and_cannot_read_what_is_synced_afterwards() {
    let world = World::new().await;
    let [desk, lost, _] = world.circle("ada", ["desk", "lost", "offline"]).await;
    let (_relay, _host) = (world.relay().await, Doorman::start(&desk, "desk").await);
    for guest in ["bob", "cat"] {
        world.install(guest, guest).await;
    }
    desk.share("desk", "bob").await.unwrap();
    lost.check_approval().await.unwrap();
    let planted = world.install("ada", "planted").await;
    lost.approve_device(planted.device().id()).await.unwrap();
    assert!(world.pinned("lost").contains("\"bob\""));

    assert_eq!(
        desk.remove_device(lost.device().id()).await.unwrap().approved_by_it,
        [planted.device().id()]
    );
    assert_eq!(knock(&lost, "desk").await, "device_revoked");
    desk.share("desk", "cat").await.unwrap();
    let vault = world
        .column("SELECT vault FROM rings JOIN users ON id = user_id WHERE username = 'ada'")
        .await
        .remove(0);
    let wraps_for =
        |client: &Client| vault.contains(&client.device().noise_secret().public_key().to_string());
    assert!(wraps_for(&desk) && !wraps_for(&lost) && !vault.contains("\"cat\""));

    // A device that missed it all needs nothing but its own key.
    assert!(!world.pinned("offline").contains("\"bob\""));
    let offline = Client::open(world.home("offline")).unwrap();
    assert_eq!(members(&offline).await, ["desk", "offline", "planted"]);
    assert!(world.pinned("offline").contains("\"cat\""));
}

#[tokio::test]
async fn a_device_may_remove_itself_but_not_the_last() {
    let world = World::new().await;
    let [sold, desk] = world.circle("ada", ["sold", "desk"]).await;
    remove(&sold, &sold).await.unwrap();
    assert_eq!(members(&desk).await, ["desk"]);
    assert_eq!(sold.profile().await.unwrap_err().code(), Some("device_revoked"));
    assert!(matches!(remove(&desk, &desk).await, Err(Error::Ring(RingError::LastDevice))));
}

#[tokio::test]
async fn two_devices_that_remove_each_other_both_go_but_not_a_minute_apart() {
    let world = World::new().await;
    let [desk, one, two, three, four] =
        world.circle("ada", ["desk", "one", "two", "three", "four"]).await;
    for device in [&one, &two] {
        device.check_approval().await.unwrap();
    }
    let (first, second) = tokio::join!(remove(&one, &two), remove(&two, &one));
    assert_ne!(first.unwrap(), second.unwrap());
    for (name, other) in [("one", &two), ("two", &one)] {
        let ring =
            &serde_json::from_str::<Value>(&world.pinned(name)).unwrap()["accounts"][0]["ring"];
        assert!(
            serde_json::from_value::<Ring>(ring.clone())
                .unwrap()
                .member(other.device().id())
                .is_none()
        );
    }
    assert_eq!(members(&desk).await, ["desk", "three", "four"]);
    assert_eq!(one.profile().await.unwrap_err().code(), Some("device_revoked"));

    four.check_approval().await.unwrap();
    remove(&three, &four).await.unwrap();
    world.clock.advance(MINUTE);
    assert_eq!(remove(&four, &three).await.unwrap_err().code(), Some("device_revoked"));
    assert_eq!(members(&desk).await, ["desk", "three"]);
}

#[tokio::test]
async fn changes_that_race_all_land() {
    let world = World::new().await;
    let [desk, laptop] = world.circle("ada", ["desk", "laptop"]).await;
    let (one, two) = (world.install("ada", "one").await, world.install("ada", "two").await);
    tokio::try_join!(
        desk.approve_device(one.device().id()),
        laptop.approve_device(two.device().id())
    )
    .unwrap();
    assert_eq!(members(&one).await.len(), 4);
}

#[tokio::test]
async fn a_share_needs_a_ring_to_pin_and_can_insist_on_one() {
    let world = World::new().await;
    let (_relay, [desk, laptop]) =
        (world.relay().await, world.circle("ada", ["desk", "laptop"]).await);
    let _host = Doorman::start(&desk, "Desk").await;
    world.register("Bob", None).await.unwrap();
    assert!(matches!(laptop.share("desk", "bob").await, Err(Error::NoDevices)));
    let (bob, wrong) = (world.install("bob", "bob").await, desk.check_approval().await.unwrap());
    assert_eq!(
        distrust(laptop.share_with_ring("desk", "bob", wrong).await),
        Distrust::UnexpectedRing
    );
    assert_eq!(laptop.shares().await.unwrap(), []);

    laptop.share_with_ring("ada/DESK", "BOB", bob.check_approval().await.unwrap()).await.unwrap();
    assert_eq!(knock(&bob, "Ada/desk").await, ADMITTED);
    assert_eq!(knock(&laptop, "ada/desk").await, ADMITTED);
    let phone = world.install("bob", "phone").await;
    bob.approve_device(phone.device().id()).await.unwrap();
    assert_eq!(knock(&phone, "ada/desk").await, ADMITTED);
}

#[tokio::test]
async fn after_an_admins_reset_the_next_device_starts_a_ring() {
    let world = World::new().await;
    let [laptop] = world.circle("ada", ["laptop"]).await;
    let (old, user) =
        (laptop.check_approval().await.unwrap(), laptop.profile().await.unwrap().user_id);
    let reset = world.link.post(&format!("/v1/admin/users/{user}/reset-devices"));
    reset.bearer(&world.admin()).send::<Value>().await.unwrap();
    std::fs::remove_file(world.home("laptop").path().join("device.json")).unwrap();
    assert_ne!(world.install("ada", "laptop").await.check_approval().await.unwrap(), old);
}

#[tokio::test]
async fn a_member_that_spoils_the_vault_can_still_be_removed() {
    let (world, thief) = (World::new().await, login("ada"));
    let ([desk], tokens) =
        (world.circle("ada", ["desk"]).await, world.login(&thief).await.unwrap());
    let (id, ring_id) = (keys_of(&thief).id(), desk.check_approval().await.unwrap());
    let post = async |path, body: Value| {
        world.link.post(path).bearer(&tokens.access_token).json(&body).send::<()>().await.unwrap()
    };
    let consent = device_key().sign(wavry_protocol::ring::consent(ring_id, id).as_bytes());
    post("/v1/ring/applications", json!({ "consent": consent })).await;
    desk.approve_device(id).await.unwrap();
    let ring: Ring =
        serde_json::from_str(&world.column("SELECT state FROM rings").await[0]).unwrap();
    post("/v1/ring", json!(update(Some(&ring), &thief, RingChange::Sync))).await;
    desk.remove_device(id).await.unwrap();
    assert_eq!(members(&desk).await, ["desk"]);
}
