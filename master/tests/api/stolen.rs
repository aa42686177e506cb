//! A member of the ring in a thief's hands, at an honest master.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};
use sqlx::Executor;
use wavry_client::{Client, Credentials, Error};
use wavry_master::{Settings, Signatures};
use wavry_protocol::api::{RingChange, RingEntry, RingUpdate};
use wavry_protocol::ring::{Digest, Ring};
use wavry_protocol::{SigningKey, Timestamp};

use crate::world::*;

fn strict(settings: &mut Settings) {
    settings.signatures = Signatures::Required;
}

impl World {
    /// The one ring that the master has.
    async fn ring(&self) -> Ring {
        serde_json::from_str(&self.column("SELECT state FROM rings").await[0]).unwrap()
    }

    /// An entry after `ring` by the device in the folder `name`, with a vault of this `content`.
    fn entry(&self, name: &str, ring: &Ring, change: RingChange, content: &str) -> RingUpdate {
        let file = std::fs::read(self.home(name).path().join("device.json")).unwrap();
        let file: Value = serde_json::from_slice(&file).unwrap();
        let key: SigningKey = serde_json::from_value(file["signing_key"].clone()).unwrap();
        let author = (self.home(name).saved_device().unwrap().unwrap().id(), &key);
        let (vault, at) = (seal(content, ring), Timestamp::from_millis(0));
        let entry = RingEntry::sign(Some(ring.head()), change, Digest::of(&vault), at, author);
        RingUpdate { entry, vault }
    }
}

/// As docs/design/ring.md describes it.
fn seal(content: &str, ring: &Ring) -> String {
    let key = [7; 32];
    let wrap = |member: &wavry_protocol::ring::Member| {
        let (builder, mut wrapped) =
            (snow::Builder::new("Noise_N_25519_ChaChaPoly_BLAKE2s".parse().unwrap()), [0; 80]);
        let builder = builder.prologue(b"wavry-vault-v1").unwrap();
        let builder = builder.remote_public_key(member.keys.noise_key.as_bytes()).unwrap();
        builder.build_initiator().unwrap().write_message(&key, &mut wrapped).unwrap();
        (member.keys.noise_key.to_string(), json!(BASE64.encode(wrapped)))
    };
    let keys: Value = ring.members().iter().map(wrap).collect();
    let content = Aes256Gcm::new(&key.into()).encrypt(&[0; 12].into(), content.as_bytes());
    json!({ "version": 1, "keys": keys, "content": BASE64.encode(content.unwrap()) }).to_string()
}

async fn post(by: &Client, path: &str, body: impl serde::Serialize) -> Result<Value, Error> {
    by.call(|link| link.post(path).json(&body)).await
}

async fn get(by: &Client, path: &str) -> Result<Value, Error> {
    by.call(|link| link.get(path)).await
}

async fn login_of(by: &Client, device: &Client) -> String {
    let logins = get(by, "/v1/me/logins").await.unwrap();
    let is_it = |it: &&Value| it["device_id"] == device.device().id().to_string();
    logins["items"].as_array().unwrap().iter().find(is_it).unwrap()["id"].as_str().unwrap().into()
}

async fn end_login(by: &Client, id: &str) -> Result<(), Error> {
    by.call(|link| link.delete(&format!("/v1/me/logins/{id}"))).await
}

/// Calls until a limit answers.
async fn use_up(call: impl AsyncFn() -> Result<Value, Error>) {
    for _ in 0..2000 {
        if call().await.is_err_and(|error| error.code() == Some("rate_limited")) {
            return;
        }
    }
    panic!("no limit was reached");
}

/// Gives the account codes by mail as its factor, and returns the recovery codes.
async fn add_factor(owner: &Client, outbox: &crate::outbox::Outbox) -> Value {
    let setup = json!({ "channel": "email", "password": PASSWORD });
    post(owner, "/v1/auth/factors/setup", setup).await.unwrap();
    let enable = json!({ "channel": "email", "code": outbox.code().await });
    post(owner, "/v1/auth/factors/enable", enable).await.unwrap()["recovery_codes"].take()
}

fn nested(depth: usize, inside: &str) -> String {
    format!("{}{inside}{}", "[".repeat(depth), "]".repeat(depth))
}

#[tokio::test]
async fn no_vault_stops_a_listing_or_a_removal_or_spoils_another_devices_file() {
    let world = World::with(strict).await;
    let [desk, laptop] = world.circle("ada", ["desk", "laptop"]).await;
    let pin = json!([world.ring().await.id(), 1, Digest::of("")]);
    let pins: Vec<_> = (0..8000).map(|n| format!(r#""{n}":{pin}"#)).collect();
    let with = |later: String| format!(r#"{{"pins":{{}},"shares":{{}},"later":{later}}}"#);
    for (n, content) in [
        with(format!("[{}0]", "1e15,".repeat(100_000))),
        with(nested(126, "")),
        with(nested(100, &format!("{}0", "0,".repeat(380_000)))),
        format!(r#"{{"shares":{{}},"pins":{{{}}}}}"#, pins.join(",")),
    ]
    .iter()
    .enumerate()
    {
        let name = format!("thief {n}");
        let thief = world.install("ada", &name).await;
        desk.approve_device(thief.device().id()).await.unwrap();
        let update = world.entry(&name, &world.ring().await, RingChange::Sync, content);
        post(&thief, "/v1/ring", update).await.unwrap();
        for device in [&laptop, &laptop, &desk] {
            assert_eq!(device.devices().await.unwrap().devices.len(), 3, "{n}");
        }
        desk.remove_device(thief.device().id()).await.unwrap();
        assert_eq!(laptop.devices().await.unwrap().devices.len(), 2, "{n}");
    }
}

#[tokio::test]
async fn a_file_that_a_vault_spoilt_under_the_first_release_loads() {
    let world = World::with(strict).await;
    let [desk] = world.circle("ada", ["desk"]).await;
    let (ring, sound) = (desk.pinned_ring().await.unwrap(), world.pinned("desk"));
    for later in [nested(126, ""), nested(1, &" ".repeat(65 << 20))] {
        let spoilt = sound.replacen(r#""pins":"#, &format!(r#""later":{later},"pins":"#), 1);
        assert_ne!(spoilt.len(), sound.len());
        std::fs::write(world.home("desk").path().join("trust.json"), spoilt).unwrap();
        assert_eq!(desk.pinned_ring().await.unwrap(), ring);
    }
}

#[tokio::test]
async fn a_member_that_uses_up_every_allowance_leaves_the_owner_its_remedies() {
    let (mut world, outbox) = World::sending(strict).await;
    let [desk, thief, other] = world.circle("ada", ["desk", "thief", "other"]).await;
    let codes = add_factor(&desk, &outbox).await;
    world.reload(|settings| {
        let limits = &mut settings.limits;
        (limits.signed_per_minute, limits.api_per_minute, limits.auth_per_minute) = (60, 20, 2);
    });
    let guess = json!({ "password": "a guess", "new_password": "the thief's own" });
    let change =
        json!({ "password": PASSWORD, "new_password": "a new one", "totp_code": codes[0] });
    use_up(async || post(&thief, "/v1/auth/step-up", json!({ "code": "1" })).await).await;
    use_up(async || post(&other, "/v1/auth/password", &guess).await).await;
    use_up(async || get(&thief, "/v1/hosts").await).await;
    use_up(async || get(&thief, "/v1/ring").await).await;

    desk.profile().await.unwrap();
    desk.step_up(codes[1].as_str().unwrap()).await.unwrap();
    assert_eq!(desk.devices().await.unwrap().devices.len(), 3);
    end_login(&desk, &login_of(&desk, &other).await).await.unwrap();
    post(&desk, "/v1/auth/password", &change).await.unwrap();
    desk.remove_device(thief.device().id()).await.unwrap();
}

#[tokio::test]
async fn a_member_that_uses_up_the_accounts_sent_codes_leaves_the_owner_some() {
    let (world, outbox) = World::sending(strict).await;
    let [desk, thief] = world.circle("ada", ["desk", "thief"]).await;
    add_factor(&desk, &outbox).await;
    let send = async |by| post(by, "/v1/auth/step-up/send", json!({})).await;
    let to_log_in = async || {
        let body = json!({ "email": "ada@example.com", "password": PASSWORD });
        world.link.post("/v1/auth/send-code").json(&body).send::<Value>().await
    };
    use_up(async || send(&thief).await).await;
    for _ in 0..2 {
        send(&desk).await.unwrap();
        to_log_in().await.unwrap();
    }
    assert_eq!(send(&desk).await.unwrap_err().code(), Some("rate_limited"));
    assert_eq!(refusal(to_log_in().await), "429 rate_limited");
}

#[tokio::test]
async fn a_removal_that_has_lost_a_race_goes_first() {
    let world = World::with(strict).await;
    let [desk, thief] = world.circle("ada", ["desk", "thief"]).await;
    let empty = r#"{"pins":{},"shares":{}}"#;
    let sync = async |name, by| {
        let update = world.entry(name, &world.ring().await, RingChange::Sync, empty);
        post(by, "/v1/ring", update)
            .await
            .map(drop)
            .map_err(|error| error.code().unwrap().to_owned())
    };
    let lose = async || {
        let removal = RingChange::Remove { device_id: thief.device().id() };
        let removal = world.entry("desk", &world.ring().await, removal, empty);
        sync("thief", &thief).await.unwrap();
        assert_eq!(post(&desk, "/v1/ring", removal).await.unwrap_err().code(), Some("ring_moved"));
        assert_eq!(sync("thief", &thief).await, Err("ring_moved".into()));
    };
    // One that follows no entry is not scored for risk, and so holds nothing up.
    let mut stray = world.entry(
        "thief",
        &world.ring().await,
        RingChange::Remove { device_id: desk.device().id() },
        empty,
    );
    stray.entry.previous = None;
    assert_eq!(post(&thief, "/v1/ring", stray).await.unwrap_err().code(), Some("ring_moved"));
    // One that is never tried again does so only for a minute.
    lose().await;
    let waiting = world.install("ada", "waiting").await;
    assert_eq!(
        desk.remove_device(waiting.device().id()).await.unwrap_err().code(),
        Some("ring_moved")
    );
    assert_eq!(desk.devices().await.unwrap().devices.len(), 2);
    world.clock.advance(MINUTE);
    lose().await;
    // Nor for longer if the clock has been set back a day since.
    let set_back = "UPDATE pending_removals SET expires_at = expires_at + 86400000";
    world.db().await.execute(set_back).await.unwrap();
    lose().await;
    desk.remove_device(thief.device().id()).await.unwrap();
    sync("desk", &desk).await.unwrap();
}

#[tokio::test]
async fn a_login_can_be_ended_though_its_device_has_taken_another_or_hides_with_none() {
    let world = World::with(strict).await;
    let [desk, one, two] = world.circle("ada", ["desk", "one", "two"]).await;
    let listed = [login_of(&desk, &one).await, login_of(&desk, &two).await];
    Client::login_with_key(world.home("one")).await.unwrap();
    let logout = world.link.post("/v1/auth/logout").bearer(&world.access_token("two"));
    logout.send::<()>().await.unwrap();
    for (id, device) in listed.iter().zip([one, two]) {
        end_login(&desk, id).await.unwrap();
        assert!(matches!(device.profile().await, Err(Error::NotLoggedIn)));
        assert_eq!(end_login(&desk, id).await.unwrap_err().code(), Some("unknown_login"));
    }
}

#[tokio::test]
async fn a_member_cannot_end_the_owners_login_as_fast_as_the_owner_gives_the_password() {
    let world = World::with(strict).await;
    let [desk, thief] = world.circle("ada", ["desk", "thief"]).await;
    let credentials = Credentials::new("ada@example.com", PASSWORD);
    for _ in 0..2 {
        end_login(&thief, &login_of(&thief, &desk).await).await.unwrap();
        let desk =
            Client::login_and_save(world.link.url(), &credentials, world.home("desk"), "desk");
        let desk = desk.await.unwrap();
        let again = end_login(&thief, &login_of(&thief, &desk).await).await;
        assert_eq!(again.unwrap_err().code(), Some("rate_limited"));
        world.clock.advance(10 * MINUTE);
    }
    desk.remove_device(thief.device().id()).await.unwrap();
}

#[tokio::test]
async fn a_member_that_changes_the_ring_as_fast_as_it_can_is_listed_and_removed() {
    let world = World::with(|settings| {
        strict(settings);
        (settings.limits.api_per_minute, settings.limits.signed_per_minute) = (100_000, 100_000);
    })
    .await;
    let [desk, thief] = world.circle("ada", ["desk", "thief"]).await;
    let mut ring = world.ring().await;
    let churn = async {
        for _ in 0..10_000 {
            let update =
                world.entry("thief", &ring, RingChange::Sync, r#"{"pins":{},"shares":{}}"#);
            match post(&thief, "/v1/ring", &update).await {
                Ok(_) => ring.append(&update.entry).unwrap(),
                Err(error) if error.code() == Some("ring_moved") => {}
                Err(_) => return,
            }
        }
        panic!("it was never removed");
    };
    let remedies = async {
        for _ in 0..20 {
            assert_eq!(desk.devices().await.unwrap().devices.len(), 2);
        }
        desk.remove_device(thief.device().id()).await.unwrap().remaining
    };
    assert_eq!(tokio::join!(churn, remedies).1, [desk.device().id()]);
}

#[tokio::test]
async fn a_device_outside_the_ring_has_no_reserve_and_no_respite() {
    let (mut world, outbox) = World::sending(strict).await;
    let (desk, outsider) = (world.install("ada", "desk").await, world.install("ada", "out").await);
    for _ in 0..2 {
        end_login(&desk, &login_of(&desk, &outsider).await).await.unwrap();
        world.install("ada", "out").await;
    }
    let codes = add_factor(&desk, &outbox).await;
    use_up(async || post(&desk, "/v1/auth/step-up/send", json!({})).await).await;
    let sent = post(&outsider, "/v1/auth/step-up/send", json!({})).await;
    assert_eq!(sent.unwrap_err().code(), Some("rate_limited"));

    world.reload(|settings| settings.limits.auth_per_minute = 1);
    desk.step_up(codes[0].as_str().unwrap()).await.unwrap();
    let stepped = outsider.step_up(codes[1].as_str().unwrap()).await;
    assert_eq!(stepped.unwrap_err().code(), Some("rate_limited"));
}
