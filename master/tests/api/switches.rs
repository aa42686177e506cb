//! Bans, relay mode and the lockdown.

use serde_json::{Value, json};
use wavry_protocol::SigningKey;
use wavry_protocol::api::*;

use crate::world::*;

impl World {
    pub(crate) async fn switch(&self, route: &str, body: Value) -> Answer<Value> {
        self.link.post(&format!("/v1/admin/{route}")).bearer(&self.admin()).json(&body).send().await
    }

    pub(crate) async fn view(&self, route: &str) -> Value {
        self.link.get(&format!("/v1/admin/{route}")).bearer(&self.admin()).send().await.unwrap()
    }

    pub(crate) async fn impose(&self, kind: &str, id: impl ToString) -> Value {
        self.switch("bans", ban(kind, id)).await.unwrap()
    }

    pub(crate) async fn lift(&self, ban: &Value) -> Answer<()> {
        let path = format!("/v1/admin/bans/{}", ban["id"].as_str().unwrap());
        self.link.delete(&path).bearer(&self.admin()).send().await
    }
}

fn ban(kind: &str, id: impl ToString) -> Value {
    json!({"target_type": kind, "target_id": id.to_string(), "reason": "abuse", "expires_at": null})
}

async fn revoked(socket: &mut wavry_link::Socket) {
    assert!(matches!(next(socket).await, Signal::Ended { reason: EndReason::Revoked, .. }));
}

#[tokio::test]
async fn a_ban_ends_a_users_streams_sockets_and_logins_and_nobody_elses() {
    let world = World::new().await;
    let (relay, ada, bob) = (world.relay().await, world.user("ada").await, world.user("bob").await);
    let (mut ada_host, mut bob_host) =
        (world.host(&ada, "desk").await, world.host(&bob, "desk").await);
    let (closed_early, _) = world.connect(&ada, &mut ada_host).await;
    world.close(&ada, closed_early.jti).await.unwrap();
    next::<Signal>(&mut ada_host).await;
    let (ada_first, bob_first) =
        (world.connect(&ada, &mut ada_host).await.0, world.connect(&bob, &mut bob_host).await.0);

    let ban = world.impose("user", ada.user_id).await;
    revoked(&mut ada_host).await;
    revoked(&mut ada_host).await;
    closed(&mut ada_host).await;
    let world = world.restart().await;
    let listed: Vec<_> =
        world.revocations(&relay).await.iter().map(|session| session.session_id).collect();
    assert!(
        listed.len() == 2
            && listed.contains(&ada_first.session_id)
            && listed.contains(&closed_early.session_id)
    );
    assert_eq!(refusal(world.me(&ada.access_token).await), "403 banned");
    assert_eq!(refusal(world.login(&login("ada")).await), "403 banned");
    let guess = Login { password: "a wrong guess".into(), ..login("ada") };
    assert_eq!(
        refusal(world.login(&guess).await),
        "401 invalid_credentials",
        "a ban is the owner's business"
    );
    world.renew(&bob, bob_first.jti).await.unwrap();
    assert_eq!(world.view("bans").await["items"], json!([ban]));
    assert_eq!(world.view("leases").await["items"][0]["session_id"], json!(bob_first.session_id));
    assert_eq!(world.view(&format!("leases?user_id={}", ada.user_id)).await["items"], json!([]));

    world.lift(&ban).await.unwrap();
    assert_eq!(refusal(world.lift(&ban).await), "404 unknown_ban");
    assert_eq!(refusal(world.me(&ada.access_token).await), "401 invalid_token");
    world.device("ada").await;
}

#[tokio::test]
async fn a_ban_lifts_by_itself_when_it_expires() {
    let world = World::new().await;
    let mut terms = ban("user", world.user("ada").await.user_id);
    terms["expires_at"] = json!(world.clock.now() + HOUR);
    world.switch("bans", terms.clone()).await.unwrap();
    assert_eq!(refusal(world.login(&login("ada")).await), "403 banned");
    world.clock.advance(HOUR);
    world.device("ada").await;
    assert_eq!(world.view("bans").await["items"], json!([]));
    assert_eq!(refusal(world.switch("bans", terms).await), "400 invalid_expiry");
}

#[tokio::test]
async fn a_switch_that_would_not_do_what_was_meant_is_refused() {
    let world = World::new().await;
    let ada = world.user("ada").await.user_id;
    for (route, body, expected) in [
        ("bans", ban("user", wavry_protocol::UserId::random()), "404 unknown_target"),
        ("bans", ban("relay", ada), "404 unknown_target"),
        (
            "bans",
            json!({"target_type": "user", "target_id": ada, "reason": "a\u{1b}[2J"}),
            "400 invalid_reason",
        ),
        (
            "bans",
            json!({"target_type": "user", "target_id": ada, "reason": "\0"}),
            "400 invalid_json",
        ),
        ("lockdown", json!({"enabled": true, "revoke_al": true}), "400 invalid_json"),
        ("lockdown", json!({"enabled": true, "allow_admin": false}), "400 invalid_lockdown"),
    ] {
        assert_eq!(refusal(world.switch(route, body).await), expected);
    }
    world.device("ada").await;
}

#[tokio::test]
async fn a_banned_relay_loses_its_sessions_and_its_place_but_still_hears_revocations() {
    let (world, key) = (World::new().await, SigningKey::generate());
    let relay = world.join(&key, Some(&world.master.enroll_token().await.unwrap())).await.unwrap();
    let ada = world.user("ada").await;
    let mut host = world.host(&ada, "desk").await;
    let (first, _) = world.connect(&ada, &mut host).await;

    let ban = world.impose("relay", relay.id).await;
    assert!(matches!(next(&mut host).await, Signal::Ended { reason: EndReason::RelayBanned, .. }));
    assert_eq!(refusal(world.renew(&ada, first.jti).await), "403 relay_banned");
    assert_eq!(world.revocations(&relay).await[0].session_id, first.session_id);
    assert_eq!(refusal(world.beat(&relay, |_| {}).await), "403 banned");
    assert_eq!(refusal(world.join(&key, None).await), "403 banned");
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 no_relay");
    assert_eq!(world.relays("").await.unwrap()["items"][0]["state"], "banned");
    assert_eq!(world.metric("relays_by_state{state=\"banned\"}").await, 1.0);

    world.lift(&ban).await.unwrap();
    assert_eq!(world.beat(&relay, |_| {}).await.unwrap().state, "active");
    world.connect(&ada, &mut host).await;
}

#[tokio::test]
async fn with_relay_mode_off_no_lease_is_issued_or_renewed_even_one_already_offered() {
    let world = World::new().await;
    let (_relay, ada) = (world.relay().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let (first, _) = world.connect(&ada, &mut host).await;
    let consent_too_late = async {
        let session_id = offer(&mut host).await;
        world.switch("config", json!({"relay_mode_enabled": false})).await.unwrap();
        host.send(&DeviceMessage::Consent {
            session_id,
            session_key: HOST_KEY,
            vantage: Default::default(),
        })
        .await
        .unwrap();
    };
    assert_eq!(
        refusal(tokio::join!(world.ask(&ada, "desk"), consent_too_late).0),
        "503 relay_mode_disabled"
    );

    let world = world.restart().await;
    assert_eq!(refusal(world.renew(&ada, first.jti).await), "503 relay_mode_disabled");
    assert_eq!(world.view("config").await["relay_mode_enabled"], false);
    world.switch("config", json!({"relay_mode_enabled": true})).await.unwrap();
    world.renew(&ada, first.jti).await.unwrap();
}

#[tokio::test]
async fn a_user_banned_while_the_host_decides_gets_no_lease() {
    let world = World::new().await;
    let (_relay, ada) = (world.relay().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let consent_too_late = async {
        let session_id = offer(&mut host).await;
        // Straight into the table, so that the host's socket lives to consent.
        let ban = "INSERT INTO bans SELECT id, 'user', id, '', 0, NULL FROM users";
        sqlx::query(ban).execute(&mut world.db().await).await.unwrap();
        host.send(&DeviceMessage::Consent {
            session_id,
            session_key: HOST_KEY,
            vantage: Default::default(),
        })
        .await
        .unwrap();
    };
    assert_eq!(refusal(tokio::join!(world.ask(&ada, "desk"), consent_too_late).0), "403 banned");
}

#[tokio::test]
async fn the_lockdown_keeps_out_all_but_admins_and_known_relays() {
    let (world, key) = (World::new().await, SigningKey::generate());
    let (relay, ada) = (
        world.join(&key, Some(&world.master.enroll_token().await.unwrap())).await.unwrap(),
        world.user("ada").await,
    );
    let mut host = world.host(&ada, "desk").await;
    let (first, _) = world.connect(&ada, &mut host).await;
    let spec = json!({"enabled": true, "reason": "active attack", "allow_admin": true});
    assert_eq!(world.switch("lockdown", spec).await.unwrap()["lockdown_reason"], "active attack");
    closed(&mut host).await;

    let world = world.restart().await;
    assert_eq!(refusal(world.renew(&ada, first.jti).await), "503 lockdown");
    assert_eq!(refusal(world.login(&login("ada")).await), "503 lockdown");
    assert_eq!(refusal(world.join(&SigningKey::generate(), None).await), "503 lockdown");
    world.join(&key, None).await.unwrap();
    world.link.get(KEY_DOCUMENT_PATH).send::<Value>().await.unwrap();
    assert_eq!(world.revocations(&relay).await, []);
    world.switch("lockdown", json!({"enabled": true, "revoke_all": true})).await.unwrap();
    assert_eq!(world.revocations(&relay).await.len(), 1);

    world.switch("lockdown", json!({"enabled": false})).await.unwrap();
    assert_eq!(refusal(world.renew(&ada, first.jti).await), "403 lease_revoked");
    let events = world
        .column("SELECT DISTINCT event FROM audit WHERE event LIKE 'lockdown%' ORDER BY event")
        .await;
    assert_eq!(events, ["lockdown_disabled", "lockdown_enabled"]);
}
