//! Recovering an account: its password, its logins, and an admin's reset of its devices.

use serde_json::{Value, json};
use wavry_protocol::SessionId;
use wavry_protocol::api::*;

use crate::audit::each;
use crate::world::*;

impl World {
    pub(crate) async fn send(&self, who: &Tokens, route: &str, body: Value) -> Answer<Value> {
        self.link.post(&format!("/v1/{route}")).bearer(&who.access_token).json(&body).send().await
    }

    pub(crate) async fn read(&self, who: &Tokens, route: &str) -> Value {
        self.link.get(&format!("/v1/{route}")).bearer(&who.access_token).send().await.unwrap()
    }

    pub(crate) async fn items(&self, who: &Tokens, route: &str) -> Vec<Value> {
        self.read(who, route).await["items"].as_array().unwrap().clone()
    }

    pub(crate) async fn revoked(&self, relay: &Relay) -> Vec<SessionId> {
        self.revocations(relay).await.iter().map(|session| session.session_id).collect()
    }

    async fn end_login(&self, who: &Tokens, whose: &Tokens) -> Answer<()> {
        let logins = self.items(whose, "me/logins").await;
        let id = logins.iter().find(|login| login["current"] == true).unwrap()["id"].as_str();
        let path = format!("/v1/me/logins/{}", id.unwrap());
        self.link.delete(&path).bearer(&who.access_token).send().await
    }
}

#[tokio::test]
async fn a_weak_hash_is_raised_by_a_login_and_by_nothing_less() {
    let mut world = World::new().await;
    world.register("ada", None).await.unwrap();
    let costs = async |world: &World| {
        let hash = world.column("SELECT password_hash FROM users").await.concat();
        hash.strip_prefix("$argon2id$v=19$").unwrap().split('$').next().unwrap().to_owned()
    };
    world.reload(|s| (s.accounts.argon2_memory_kib, s.accounts.argon2_passes) = (20_480, 3));
    world.login(&Login { password: "a wrong guess".into(), ..login("ada") }).await.unwrap_err();
    assert_eq!(costs(&world).await, "m=19456,t=2,p=1");

    tokio::join!(world.device("ada"), world.device("ada"), world.device("ada"));
    assert_eq!(costs(&world).await, "m=20480,t=3,p=1");
    world.reload(|s| s.accounts.argon2_passes = 2);
    world.device("ada").await;
    assert_eq!(costs(&world).await, "m=20480,t=3,p=1");
}

#[tokio::test]
async fn changing_the_password_needs_both_factors_and_ends_the_other_logins() {
    let world = World::new().await;
    let (ada, other, bob) =
        (world.user("ada").await, world.device("ada").await, world.user("bob").await);
    let codes = world.add_factor(&ada).await.recovery_codes;
    let change = async |password: &str, new: &str, code: Value| {
        let body = json!({"password": password, "new_password": new, "totp_code": code});
        world.send(&ada, "auth/password", body).await
    };
    let (new, code) = ("battery staple", json!(codes[0]));
    assert_eq!(refusal(change("a guess", new, code.clone()).await), "401 invalid_credentials");
    assert_eq!(refusal(change(PASSWORD, new, Value::Null).await), "401 totp_required");
    assert_eq!(refusal(change(PASSWORD, "short", code.clone()).await), "400 invalid_password");
    change(PASSWORD, new, code).await.unwrap();

    assert_eq!(refusal(world.me(&other.access_token).await), "401 invalid_token");
    world.me(&ada.access_token).await.unwrap();
    world.me(&bob.access_token).await.unwrap();
    let old = Login { totp_code: Some(codes[1].clone()), ..login("ada") };
    assert_eq!(refusal(world.login(&old).await), "401 invalid_credentials");
    world.login(&Login { password: new.into(), ..old }).await.unwrap();
}

#[tokio::test]
async fn no_login_by_the_old_password_survives_a_change_that_it_races() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let body = json!({"password": PASSWORD, "new_password": "battery staple"});
    let keep_logging_in = async || while world.login(&login("ada")).await.is_ok() {};
    let change = async { world.send(&ada, "auth/password", body).await.unwrap() };
    tokio::join!(change, keep_logging_in(), keep_logging_in());
    assert_eq!(world.items(&ada, "me/logins").await.len(), 1);
}

#[tokio::test]
async fn ending_a_login_stops_its_devices_sessions_and_touches_no_other_user() {
    let world = World::new().await;
    let (relay, desk) = (world.relay().await, world.user("ada").await);
    world.register("bob", None).await.unwrap();
    let laptop = login("ada");
    let lost = world.login(&laptop).await.unwrap();
    let bob = world.login(&Login { device: laptop.device, ..login("bob") }).await.unwrap();
    let mut host = world.host(&desk, "desk").await;
    let (session, _) = world.connect(&lost, &mut host).await;
    world.connect(&bob, &mut world.host(&bob, "desk").await).await;
    assert_eq!(each(&world.items(&desk, "me/logins").await, "device_name"), ["laptop"; 2]);

    assert_eq!(refusal(world.end_login(&desk, &bob).await), "404 unknown_login");
    assert_eq!(world.revoked(&relay).await, []);
    world.end_login(&desk, &lost).await.unwrap();
    assert_eq!(world.revoked(&relay).await, [session.session_id]);
    assert_eq!(refusal(world.refresh(&lost).await), "401 invalid_refresh_token");
    world.me(&bob.access_token).await.unwrap();
}

#[tokio::test]
async fn an_admin_lists_and_finds_users() {
    let world = World::new().await;
    let (bob, ada) = (world.user("Bob").await, world.user("ada").await);
    world.impose("user", bob.user_id).await;
    let first = world.view("users?limit=1").await;
    assert_eq!(first["items"][0]["banned"], false);
    let next = format!("cursor={}", first["next_cursor"].as_str().unwrap());
    for filter in [&next, "email=BOB@example.com", "username=bob"] {
        let page = world.view(&format!("users?{filter}")).await;
        assert_eq!(each(page["items"].as_array().unwrap(), "username"), ["Bob"]);
        assert_eq!(page["items"][0]["banned"], true);
    }
    let shown = world.view(&format!("users/{}", ada.user_id)).await;
    assert_eq!(shown["devices"][0]["device_id"], json!(ada.device_id));
    assert_eq!(shown["logins"], 1);
    for id in ["nonsense".into(), wavry_protocol::UserId::random().to_string()] {
        let answer = world.switch(&format!("users/{id}/reset-devices"), json!({})).await;
        assert_eq!(refusal(answer), "404 unknown_user");
    }
}

#[tokio::test]
async fn a_reset_stops_a_users_devices_and_refuses_their_keys_for_that_account() {
    let world = World::new().await;
    let relay = world.relay().await;
    world.register("ada", None).await.unwrap();
    world.register("bob", None).await.unwrap();
    let leaked = login("ada");
    let ada = world.login(&leaked).await.unwrap();
    let (session, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;

    let reset = format!("users/{}/reset-devices", ada.user_id);
    assert_eq!(
        world.switch(&reset, json!({})).await.unwrap(),
        json!({"devices": 1, "sessions": 1, "shares": 0})
    );
    assert_eq!(world.revoked(&relay).await, [session.session_id]);
    assert_eq!(refusal(world.me(&ada.access_token).await), "403 device_revoked");
    assert_eq!(refusal(world.login(&leaked).await), "403 device_revoked");
    let guess = Login { password: "a wrong guess".into(), ..leaked.clone() };
    assert_eq!(refusal(world.login(&guess).await), "401 invalid_credentials");
    world.login(&Login { device: leaked.device, ..login("bob") }).await.unwrap();
    world.host(&world.device("ada").await, "desk").await;
    assert_eq!(world.switch(&reset, json!({})).await.unwrap()["devices"], 1);
}

#[tokio::test]
async fn a_password_change_stops_the_sessions_of_a_device_that_has_logged_out() {
    let world = World::new().await;
    let (relay, desk) = (world.relay().await, world.user("ada").await);
    let (thief, mut host) = (world.device("ada").await, world.host(&desk, "desk").await);
    let (stolen, _) = world.connect(&thief, &mut host).await;
    world.connect(&desk, &mut host).await;
    world.logout(&thief).await.unwrap();
    assert_eq!(world.revoked(&relay).await, []);
    let body = json!({"password": PASSWORD, "new_password": "battery staple"});
    world.send(&desk, "auth/password", body).await.unwrap();
    assert_eq!(world.revoked(&relay).await, [stolen.session_id]);
}

#[tokio::test]
async fn reusing_a_refresh_token_stops_its_devices_sessions() {
    let world = World::new().await;
    let (relay, desk) = (world.relay().await, world.user("ada").await);
    let (laptop, mut host) = (world.device("ada").await, world.host(&desk, "desk").await);
    let (stolen, _) = world.connect(&world.refresh(&laptop).await.unwrap(), &mut host).await;
    assert_eq!(refusal(world.refresh(&laptop).await), "401 invalid_refresh_token");
    assert_eq!(world.revoked(&relay).await, [stolen.session_id]);
}

#[tokio::test]
async fn a_login_that_spends_its_allowances_leaves_the_owner_every_remedy() {
    let mut world = World::new().await;
    let (ada, stolen) = (world.user("ada").await, world.device("ada").await);
    let (other, codes) = (world.device("ada").await, world.add_factor(&ada).await.recovery_codes);
    world.reload(|s| (s.limits.auth_per_minute, s.limits.api_per_minute) = (1, 2));
    let enable =
        async || refusal(world.send(&stolen, "auth/totp/enable", json!({"code": "0"})).await);
    until("429 rate_limited", enable).await;
    while world.me(&stolen.access_token).await.is_ok() {}
    let list = || world.link.get("/v1/me/logins").bearer(&stolen.access_token).send::<Value>();
    until(true, async || list().await.is_err()).await;

    world.end_login(&ada, &other).await.unwrap();
    let body = json!({"password": PASSWORD, "new_password": "another one", "totp_code": codes[0]});
    world.send(&ada, "auth/password", body).await.unwrap();
}
