//! Codes by mail and SMS as second factors.

use serde_json::{Value, json};
use wavry_master::{Master, Settings};
use wavry_protocol::api::{Login, Tokens};

use crate::database;
use crate::outbox::Outbox;
use crate::world::*;

const PHONE: &str = "+12025550123";
const WRONG: &str = "401 invalid_totp";

impl World {
    async fn set_up(&self, who: &Tokens, channel: &str, code: &Value) -> Answer<Value> {
        let body = json!({ "channel": channel, "phone": "+1 (202) 555-0123", "password": PASSWORD, "totp_code": code });
        self.post_as(who, "/v1/auth/factors/setup", body).await
    }

    async fn turn_on(&self, who: &Tokens, channel: &str, code: &str) -> Answer<Value> {
        self.post_as(who, "/v1/auth/factors/enable", json!({ "channel": channel, "code": code }))
            .await
    }

    /// Gives an account its first factor, and returns the recovery codes.
    async fn add_channel(&self, outbox: &Outbox, who: &Tokens, channel: &str) -> Value {
        self.set_up(who, channel, &Value::Null).await.unwrap();
        self.turn_on(who, channel, &outbox.code().await).await.unwrap()["recovery_codes"].take()
    }

    async fn send_code(&self, who: &Tokens) -> Answer<Value> {
        self.post_as(who, "/v1/auth/step-up/send", json!({})).await
    }

    async fn send_login_code(&self, password: &str) -> Answer<Value> {
        let body = json!({ "email": "ada@example.com", "password": password });
        self.link.post("/v1/auth/send-code").json(&body).send().await
    }

    async fn login_by(&self, code: &str) -> Answer<Tokens> {
        self.login(&Login { totp_code: Some(code.into()), ..login("ada") }).await
    }
}

#[tokio::test]
async fn a_sent_code_guards_login_and_confirmation_until_its_factor_is_removed() {
    for (channel, recipient) in [("email", "ada@example.com"), ("sms", PHONE)] {
        let (world, outbox) = World::sending(|_| {}).await;
        let ada = world.user("ada").await;
        assert_eq!(world.add_channel(&outbox, &ada, channel).await.as_array().unwrap().len(), 10);
        let asked = world.login(&login("ada")).await.unwrap_err().to_string();
        assert!(asked.contains(channel) && asked.ends_with("(totp_required)"), "{asked}");
        assert_eq!(
            refusal(world.send_login_code("a wrong guess").await),
            "401 invalid_credentials"
        );
        assert!(outbox.is_empty());

        assert_eq!(world.send_login_code(PASSWORD).await.unwrap()["factor"], channel);
        let message = outbox.next().await;
        assert_eq!((message.to.as_str(), message.code().len()), (recipient, 8));
        world.login_by(&message.code()).await.unwrap();
        assert_eq!(refusal(world.login_by(&message.code()).await), WRONG);

        let remove = async |code: Value| {
            let body = json!({ "channel": channel, "password": PASSWORD, "totp_code": code });
            world.post_as(&ada, "/v1/auth/factors/disable", body).await
        };
        assert_eq!(refusal(remove(Value::Null).await), "401 totp_required");
        world.send_code(&ada).await.unwrap();
        remove(outbox.code().await.into()).await.unwrap();
        world.login(&login("ada")).await.unwrap();
        assert!(world.column("SELECT digest FROM recovery_codes").await.is_empty());
        assert_eq!(refusal(world.send_code(&ada).await), "409 totp_not_enabled");
    }
}

#[tokio::test]
async fn adding_a_factor_needs_the_password_any_other_factor_and_the_code_sent_to_it() {
    let (world, outbox) = World::sending(|_| {}).await;
    let (ada, other) = (world.user("ada").await, world.device("ada").await);
    let setup = async |body| refusal(world.post_as(&ada, "/v1/auth/factors/setup", body).await);
    assert_eq!(
        setup(json!({ "channel": "email", "password": "a guess" })).await,
        "401 invalid_credentials"
    );
    assert_eq!(
        setup(json!({ "channel": "sms", "phone": "555", "password": PASSWORD })).await,
        "400 invalid_phone"
    );
    let codes = json!(world.add_factor(&ada).await.recovery_codes);
    assert_eq!(refusal(world.set_up(&ada, "sms", &Value::Null).await), "401 totp_required");
    assert!(outbox.is_empty());

    world.set_up(&ada, "sms", &codes[0]).await.unwrap();
    let code = outbox.code().await;
    assert_eq!(refusal(world.step_up(&ada, &code).await), WRONG);
    for (who, channel, code) in [(&ada, "sms", "1"), (&ada, "email", &code), (&other, "sms", &code)]
    {
        assert_eq!(refusal(world.turn_on(who, channel, code).await), WRONG);
    }
    assert_eq!(world.turn_on(&ada, "sms", &code).await.unwrap()["recovery_codes"], json!([]));

    let proof = json!({ "password": PASSWORD, "totp_code": codes[1] });
    world.post_as(&ada, "/v1/auth/totp/disable", proof).await.unwrap();
    assert_eq!(json!(world.me(&ada.access_token).await.unwrap().factors), json!(["sms"]));
    world.login_by(codes[2].as_str().unwrap()).await.unwrap();
}

#[tokio::test]
async fn a_factor_that_was_set_up_before_another_was_added_cannot_be_turned_on() {
    let (world, outbox) = World::sending(|_| {}).await;
    let (ada, thief) = (world.user("ada").await, world.device("ada").await);
    world.post_as(&thief, "/v1/auth/totp/setup", json!({ "password": PASSWORD })).await.unwrap();
    world.set_up(&thief, "sms", &Value::Null).await.unwrap();
    let code = outbox.code().await;
    world.add_channel(&outbox, &ada, "email").await;
    assert_eq!(refusal(world.turn_on(&thief, "sms", &code).await), WRONG);
    let enable = world.post_as(&thief, "/v1/auth/totp/enable", json!({ "code": "1" })).await;
    assert_eq!(refusal(enable), "409 totp_not_set_up");
}

#[tokio::test]
async fn a_sent_code_is_for_one_login_five_tries_and_five_minutes() {
    let (world, outbox) = World::sending(|s| s.accounts.lockout_failures = 100).await;
    let (ada, other) = (world.user("ada").await, world.device("ada").await);
    world.add_channel(&outbox, &ada, "email").await;
    let fresh = async || {
        world.send_code(&ada).await.unwrap();
        outbox.code().await
    };
    let (replaced, code) = (fresh().await, fresh().await);
    assert_eq!(refusal(world.step_up(&other, &code).await), WRONG);
    assert_eq!(refusal(world.login_by(&code).await), WRONG);
    for _ in 0..4 {
        assert_eq!(refusal(world.step_up(&ada, &replaced).await), WRONG);
    }
    world.step_up(&ada, &code).await.unwrap();

    let code = fresh().await;
    for guess in ["1", "2", "3", "4", "5", &code] {
        assert_eq!(refusal(world.step_up(&ada, guess).await), WRONG);
    }
    let code = fresh().await;
    world.clock.advance(5 * MINUTE);
    assert_eq!(refusal(world.step_up(&ada, &code).await), WRONG);
}

#[tokio::test]
async fn wrong_sent_codes_lock_out_and_asking_for_another_forgives_nothing() {
    let (world, outbox) = World::sending(|_| {}).await;
    let ada = world.user("ada").await;
    world.add_channel(&outbox, &ada, "sms").await;
    let mut code = String::new();
    for _ in 0..5 {
        world.send_login_code(PASSWORD).await.unwrap();
        code = outbox.code().await;
        assert_eq!(refusal(world.login_by("1").await), WRONG);
        assert_eq!(refusal(world.turn_on(&ada, "email", "1").await), WRONG);
    }
    assert_eq!(refusal(world.login_by(&code).await), "429 rate_limited");
    assert_eq!(refusal(world.turn_on(&ada, "email", "1").await), "429 rate_limited");
}

#[tokio::test]
async fn sending_is_limited_by_account_by_recipient_and_in_all_and_a_restart_forgets_none() {
    let (world, outbox) =
        World::sending(|s| (s.couriers.sent_codes_per_hour, s.couriers.sms_per_day) = (3, 12))
            .await;
    let mut ada = world.user("ada").await;
    world.add_channel(&outbox, &ada, "email").await;
    let sends = async |world: &World, who: &Tokens| {
        let mut sent = 0;
        while world.send_code(who).await.is_ok() {
            sent += 1;
        }
        assert_eq!(refusal(world.send_code(who).await), "429 rate_limited");
        sent
    };
    assert_eq!(sends(&world, &ada).await, 2);
    let mut world = world.restart().await;
    for expected in [0, 3, 3, 3, 0] {
        assert_eq!(sends(&world, &ada).await, expected);
        world.clock.advance(HOUR);
        ada = world.refresh(&ada).await.unwrap();
    }

    world.reload(|s| s.couriers.sent_codes_per_hour = 100);
    let (bob, eve) = (world.user("bob").await, world.user("eve").await);
    for who in [&bob, &eve].repeat(5) {
        world.set_up(who, "sms", &Value::Null).await.unwrap();
    }
    assert_eq!(refusal(world.set_up(&eve, "sms", &Value::Null).await), "429 rate_limited");
    for (last, is_sent) in [(4, true), (5, true), (6, false)] {
        let body = json!({ "channel": "sms", "phone": format!("+1202555012{last}"), "password": PASSWORD });
        assert_eq!(world.post_as(&bob, "/v1/auth/factors/setup", body).await.is_ok(), is_sent);
    }
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn sent_codes_their_limit_and_step_ups_hold_across_replicas() {
    let (one, outbox) = World::sending(|s| s.couriers.sent_codes_per_hour = 2).await;
    let (two, ada) = (one.replica().await, one.user("ada").await);
    one.add_channel(&outbox, &ada, "email").await;
    two.send_code(&ada).await.unwrap();
    assert_eq!(refusal(one.send_code(&ada).await), "429 rate_limited");
    assert!(two.is_asked(&ada).await);
    one.step_up(&ada, &outbox.code().await).await.unwrap();
    assert!(!two.is_asked(&ada).await);
}

#[tokio::test]
async fn a_phone_number_is_sealed_at_rest_exported_and_deleted_with_the_account() {
    let (world, outbox) = World::sending(|_| {}).await;
    let ada = world.user("ada").await;
    world.add_channel(&outbox, &ada, "sms").await;
    world.send_code(&ada).await.unwrap();
    let (code, stored) = (outbox.code().await, database::contents(&world.settings).await);
    assert!(
        [&PHONE[1..], &hex::encode(PHONE), &code].iter().all(|secret| !stored.contains(secret))
    );
    let export: Value =
        world.link.get("/v1/me/export").bearer(&ada.access_token).send().await.unwrap();
    assert_eq!((&export["phone"], &export["factors"]), (&json!(PHONE), &json!(["sms"])));

    let delete = world.link.delete("/v1/me").bearer(&ada.access_token);
    delete.json(&json!({ "password": PASSWORD, "totp_code": code })).send::<()>().await.unwrap();
    assert!(!database::contents(&world.settings).await.contains(&ada.user_id.to_string()));
}

#[tokio::test]
async fn a_redirect_is_not_followed_and_a_factor_that_cannot_send_still_guards() {
    let (mut world, outbox) = World::sending(|_| {}).await;
    let ada = world.user("ada").await;
    let codes = world.add_channel(&outbox, &ada, "sms").await;
    let moved = outbox.settings.sms_webhook_url.as_ref().map(|url| url.replace("/sms/", "/moved"));
    world.reload(|s| s.couriers.sms_webhook_url = moved);
    assert_eq!(refusal(world.send_code(&ada).await), "502 not_sent");
    assert!(outbox.is_empty());
    world.reload(|s| s.couriers = Settings::default().couriers);
    assert_eq!(refusal(world.send_code(&ada).await), "409 channel_off");
    assert_eq!(refusal(world.login(&login("ada")).await), "401 totp_required");
    world.login_by(codes[0].as_str().unwrap()).await.unwrap();
}

#[tokio::test]
async fn an_address_that_smtp_would_read_as_more_is_sent_nothing() {
    let (world, outbox) = World::sending(|_| {}).await;
    for (name, email) in [("ada", "a>,<b@example.com"), ("bob", "a@example.com>NOTIFY=NEVER")] {
        let request = wavry_protocol::api::Register { email: email.into(), ..registration(name) };
        world.link.post("/v1/auth/register").json(&request).send::<Value>().await.unwrap();
        let who = world.login(&Login { email: email.into(), ..login(name) }).await.unwrap();
        assert_eq!(refusal(world.set_up(&who, "email", &Value::Null).await), "400 invalid_email");
    }
    assert!(outbox.is_empty());
}

#[tokio::test]
async fn settings_that_are_half_given_or_would_send_in_the_clear_stop_the_start() {
    let outbox = Outbox::start().await;
    type Change = fn(&mut Settings);
    let changes: [(Change, &str); 5] = [
        (|s| s.couriers.sms_webhook_url = Some("http://sms.example".into()), "use https://"),
        (|s| s.couriers.sms_webhook_token_file = None, "sms_webhook_token_file"),
        (|s| s.couriers.mail_from = None, "mail_from"),
        (|s| s.couriers.smtp_username = Some("wavry".into()), "smtp_password_file"),
        (|s| s.max_kbps = Some(1), "max_kbps"),
    ];
    for (change, expected) in changes {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings { couriers: outbox.settings.clone(), ..settings(&folder) };
        change(&mut settings);
        let error = format!("{:#}", Master::start(settings).await.err().unwrap());
        assert!(error.contains(expected), "{error}");
    }
}
