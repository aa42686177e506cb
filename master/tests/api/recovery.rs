//! Recovering an account whose devices are lost.

use serde_json::{Value, json};
use sqlx::Executor;
use wavry_master::Settings;
use wavry_protocol::api::{Login, RingChange, Tokens};
use wavry_protocol::{DeviceId, Secret};

use crate::audit::each;
use crate::circle::{keys_of, update};
use crate::database;
use crate::outbox::{Message, Outbox};
use crate::world::*;

const INVALID: &str = "403 invalid_recovery";

/// Ada's ring of one lost device, and a new one that waits outside it.
struct Scene {
    world: World,
    outbox: Outbox,
    lost: Tokens,
    new: Tokens,
    /// What starts a ring of the new one.
    start: Value,
}

impl Message {
    pub(crate) fn token(&self) -> String {
        self.text.lines().find_map(|line| line.split_once("/recover#")).unwrap().1.into()
    }
}

impl Scene {
    async fn new() -> Self {
        let (world, outbox) = World::sending(|s| s.access_token_life_secs = 86_400).await;
        let user_id = world.register("ada", None).await.unwrap().user_id;
        let start = |device: &Login| {
            json!(update(None, device, RingChange::Start { user_id, device: keys_of(device) }))
        };
        let [first, second] = [login("ada"), login("ada")];
        let (lost, new) = (world.login(&first).await.unwrap(), world.login(&second).await.unwrap());
        world.post_as(&lost, "/v1/ring", start(&first)).await.unwrap();
        Self { world, outbox, lost, new, start: start(&second) }
    }

    /// The whole answer, less its date.
    async fn request(&self, email: &str, device: Option<DeviceId>) -> String {
        let request =
            browser().post(self.world.url("/v1/recovery/request")).header("host", "evil.example");
        let mut answer =
            request.json(&json!({ "email": email, "device_id": device })).send().await.unwrap();
        answer.headers_mut().remove("date");
        let head = format!("{} {:?}", answer.status(), answer.headers());
        head + &answer.text().await.unwrap()
    }

    async fn token(&self) -> String {
        self.request("ada@example.com", self.new.device_id).await;
        self.outbox.next().await.token()
    }

    async fn approve(&self, who: &Tokens, token: &str, code: Option<&Secret>) -> Answer<Value> {
        let body = json!({ "token": token, "totp_code": code });
        Ok(self.world.post_as(who, "/v1/recovery/approve", body).await?["ticket_id"].take())
    }

    async fn finalise(&self, who: &Tokens, ticket: &Value) -> Answer<Value> {
        let body = json!({ "ticket_id": ticket, "update": self.start });
        self.world.post_as(who, "/v1/recovery/finalise", body).await
    }

    async fn states(&self) -> Vec<String> {
        self.world.column("SELECT state FROM recovery_tickets ORDER BY state").await
    }

    async fn recorded(&self, event: &str, times: usize) {
        until(times, async || self.world.records(&format!("event={event}")).await.len()).await;
    }
}

#[tokio::test]
async fn recovery_starts_a_new_ring_once_ends_other_logins_and_cancels_other_tickets() {
    let scene = Scene::new().await;
    let Scene { world, lost, new, .. } = &scene;
    let (token, spare) = (scene.token().await, scene.token().await);
    assert!(!database::contents(&world.settings).await.contains(token.split('.').next().unwrap()));
    let (one, two) =
        tokio::join!(scene.approve(new, &token, None), scene.approve(new, &token, None));
    assert!(one.is_ok() != two.is_ok());
    let ticket = one.or(two).unwrap();

    let unsound =
        json!({ "ticket_id": ticket, "update": update(None, &login("ada"), RingChange::Sync) });
    assert_eq!(
        refusal(world.post_as(new, "/v1/recovery/finalise", unsound).await),
        "400 invalid_ring_entry"
    );
    world.me(&lost.access_token).await.unwrap();
    scene.finalise(new, &ticket).await.unwrap();
    world.me(&lost.access_token).await.unwrap_err();
    assert_eq!(
        world.column("SELECT id FROM devices WHERE approved = 1").await,
        [new.device_id.unwrap().to_string()]
    );
    assert_eq!(refusal(scene.finalise(new, &ticket).await), INVALID);
    assert_eq!(refusal(scene.approve(new, &spare, None).await), INVALID);

    let export: Value =
        world.link.get("/v1/me/export").bearer(&new.access_token).send().await.unwrap();
    let events = each(export["events"].as_array().unwrap(), "event");
    assert_eq!(
        events[..4],
        ["account_exported", "recovery_finalised", "ring_started", "recovery_approved"]
    );
    assert_eq!(export["recoveries"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn a_recovered_device_is_a_risk_and_more_so_for_five_operations() {
    let scene = Scene::new().await;
    let Scene { world, new, .. } = &scene;
    scene
        .finalise(new, &scene.approve(new, &scene.token().await, None).await.unwrap())
        .await
        .unwrap();
    for (operations, latest) in [
        (5, "score=9 factors=new_device,recovered_device,recent_recovery,codes_not_saved"),
        (1, "score=6 factors=new_device,recovered_device,codes_not_saved"),
    ] {
        for _ in 0..operations {
            world.is_asked(new).await;
        }
        assert!(world.decisions().await.pop().unwrap().contains(latest));
    }
}

#[tokio::test]
async fn every_request_is_answered_alike_and_only_a_waiting_device_gets_mail_three_times_a_day() {
    let mut scene = Scene::new().await;
    let Scene { world, lost, new, outbox, .. } = &scene;
    let (bob, gone) = (world.user("bob").await, world.device("ada").await);
    world.logout(&gone).await.unwrap();
    let answer = scene.request("nobody@example.com", new.device_id).await;
    assert!(answer.starts_with("202"));
    for (email, who) in [
        ("", new),
        ("bob@example.com", new),
        ("ada@example.com", &bob),
        ("ada@example.com", lost),
        ("ada@example.com", &gone),
    ] {
        assert_eq!(scene.request(email, who.device_id).await, answer);
    }
    for _ in 0..6 {
        assert_eq!(scene.request(" Ada@example.com", new.device_id).await, answer);
    }
    for _ in 0..3 {
        let mail = outbox.next().await;
        assert!(
            mail.to == "ada@example.com" && mail.text.contains(&new.device_id.unwrap().to_string())
        );
    }
    scene.recorded("recovery_limit_reached", 1).await;
    assert!(outbox.is_empty() && scene.states().await.len() == 3);

    world.clock.advance(DAY);
    scene.new = scene.world.refresh(&scene.new).await.unwrap();
    scene.token().await;
}

#[tokio::test]
async fn the_answer_waits_for_neither_the_database_nor_the_mail_server() {
    let scene = Scene::new().await;
    let mut db = scene.world.db().await;
    let lock = match scene.world.settings.database_url {
        Some(_) => "BEGIN; LOCK TABLE recovery_tickets",
        None => "BEGIN IMMEDIATE",
    };
    db.execute(lock).await.unwrap();
    assert!(scene.request("ada@example.com", scene.new.device_id).await.starts_with("202"));
    assert!(scene.outbox.is_empty());
    db.execute("ROLLBACK").await.unwrap();
    scene.outbox.next().await;
}

#[tokio::test]
async fn a_forged_token_is_refused_before_any_look_up() {
    let (scene, elsewhere) = (Scene::new().await, Scene::new().await);
    let (token, foreign) = (scene.token().await, elsewhere.token().await);
    scene.world.db().await.execute("ALTER TABLE recovery_tickets RENAME TO hidden").await.unwrap();
    let (random, mac) = token.split_once('.').unwrap();
    for forged in [
        "",
        random,
        &format!("{random}."),
        &format!("x{random}.{mac}"),
        &format!("{token}0"),
        &foreign,
    ] {
        assert_eq!(refusal(scene.approve(&scene.new, forged, None).await), INVALID);
    }
    assert_eq!(refusal(scene.approve(&scene.new, &token, None).await), "503 unavailable");
}

#[tokio::test]
async fn a_token_and_a_ticket_work_only_for_their_device_in_order_and_in_time() {
    let scene = Scene::new().await;
    let Scene { world, new, .. } = &scene;
    let (other, bob) = (world.device("ada").await, world.user("bob").await);
    let (token, late) = (scene.token().await, scene.token().await);
    for id in world.column("SELECT id FROM recovery_tickets").await {
        assert_eq!(refusal(scene.finalise(new, &id.into()).await), INVALID);
    }
    for who in [&other, &bob] {
        assert_eq!(refusal(scene.approve(who, &token, None).await), INVALID);
    }
    world.clock.advance(12 * MINUTE);
    let ticket = scene.approve(new, &token, None).await.unwrap();
    for who in [&other, &bob] {
        assert_eq!(refusal(scene.finalise(who, &ticket).await), INVALID);
    }
    world.clock.advance(3 * MINUTE);
    assert_eq!(refusal(scene.approve(new, &late, None).await), INVALID);
    world.clock.advance(2 * MINUTE);
    assert_eq!(refusal(scene.finalise(new, &ticket).await), INVALID);
}

#[tokio::test]
async fn approval_needs_the_second_factor_even_after_a_step_up() {
    let scene = Scene::new().await;
    let Scene { world, lost, new, .. } = &scene;
    let (codes, token) = (world.add_factor(lost).await.recovery_codes, scene.token().await);
    world.step_up(new, codes[0].expose()).await.unwrap();
    assert_eq!(refusal(scene.approve(new, &token, None).await), "401 totp_required");
    assert_eq!(refusal(scene.approve(new, &token, codes.first()).await), "401 invalid_totp");
    assert_eq!(refusal(scene.approve(new, "a typo", codes.get(1)).await), INVALID);
    scene.approve(new, &token, codes.get(1)).await.unwrap();
}

#[tokio::test]
async fn the_link_ignores_the_host_header_and_opening_it_changes_nothing() {
    let mut scene = Scene::new().await;
    let public_url = format!("https://wavry.example/a/#pin={}", "ab".repeat(32));
    for (url, page) in [
        (None, scene.world.url("/recover#")),
        (public_url.parse().ok(), "https://wavry.example/a/recover#".into()),
    ] {
        scene.world.reload(|s| s.public_url = url);
        scene.request("ada@example.com", scene.new.device_id).await;
        let mail = scene.outbox.next().await;
        assert!(mail.text.contains(&page) && mail.text.contains("If you did not ask"), "{mail:?}");
        let opened = browser()
            .get(scene.world.url(&format!("/recover?token={}", mail.token())))
            .send()
            .await;
        let opened = opened.unwrap().text().await.unwrap();
        assert!(opened.contains("wavry recover") && !opened.contains(&mail.token()));
    }
    assert_eq!(scene.states().await, ["pending"; 2]);
}

#[tokio::test]
async fn mail_that_fails_uses_up_none_of_the_three() {
    let mut scene = Scene::new().await;
    let server = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    scene
        .world
        .reload(|s| s.couriers.smtp_url = Some(format!("smtp://{}", server.local_addr().unwrap())));
    for times in 1..=3 {
        scene.request("ada@example.com", scene.new.device_id).await;
        drop(server.accept().await);
        scene.recorded("recovery_not_sent", times).await;
    }
    scene.world.reload(|s| s.couriers = scene.outbox.settings.clone());
    scene.token().await;
}

#[tokio::test]
async fn the_sweep_expires_tickets_and_deletes_them_after_thirty_days() {
    let mut scene = Scene::new().await;
    scene.token().await;
    for (time, states) in [(29 * DAY, &["expired"][..]), (DAY, &[])] {
        scene.world.clock.advance(time);
        scene.world = scene.world.restart().await;
        assert_eq!(scene.states().await, states);
    }
}

#[tokio::test]
async fn with_no_mail_server_every_request_is_told_that_recovery_is_off() {
    let mut scene = Scene::new().await;
    scene.world.reload(|s| s.couriers = Settings::default().couriers);
    let answer = scene.request("ada@example.com", scene.new.device_id).await;
    assert!(
        answer.starts_with("503")
            && answer.contains("recovery_off")
            && answer.contains("reset-devices")
    );
    assert_eq!(scene.request("nobody@example.com", scene.new.device_id).await, answer);
}
