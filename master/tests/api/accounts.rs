//! Registering, logging in, refreshing and logging out.

use serde_json::Value;
use wavry_master::Registration;
use wavry_protocol::Secret;
use wavry_protocol::api::{Login, Register, Registered};

use crate::world::*;

#[tokio::test]
async fn an_invitation_admits_one_user_within_a_week() {
    let world = World::with(|s| s.registration = Registration::Invite).await;
    let (invite, late) =
        (world.master.invite().await.unwrap(), world.master.invite().await.unwrap());
    assert_eq!(refusal(world.register("ada", None).await), "403 invite_required");
    assert_eq!(refusal(world.register("ada", Some(&"guess".into())).await), "403 invalid_invite");
    assert_eq!(world.metric("password_hashes_total").await, 0.0);
    assert!(!world.master.has_users().await.unwrap());

    let (ada, bob) =
        tokio::join!(world.register("ada", Some(&invite)), world.register("bob", Some(&invite)));
    assert_eq!(refusal(ada.and(bob)), "403 invalid_invite");
    assert_eq!(world.column("SELECT id FROM users").await.len(), 1);
    assert!(world.master.has_users().await.unwrap());

    world.clock.advance(7 * DAY);
    assert_eq!(refusal(world.register("eve", Some(&late)).await), "403 invalid_invite");
}

#[tokio::test]
async fn a_taken_name_does_not_use_the_invitation_up() {
    let mut world = World::new().await;
    world.register("ada", None).await.unwrap();
    world.reload(|s| s.registration = Registration::Invite);
    let made: Value =
        world.link.post("/v1/admin/invites").bearer(&world.admin()).send().await.unwrap();
    let invite = Secret::from(made["invite"].as_str().unwrap());

    assert_eq!(refusal(world.register("ADA", Some(&invite)).await), "409 email_taken");
    let same_name =
        Register { username: "Ada".into(), invite: Some(invite.clone()), ..registration("bob") };
    let answer = world.link.post("/v1/auth/register").json(&same_name).send::<Registered>().await;
    assert_eq!(refusal(answer), "409 username_taken");
    world.register("bob", Some(&invite)).await.unwrap();
}

#[tokio::test]
async fn unusable_names_and_passwords_are_refused() {
    let world = World::new().await;
    for (request, code) in [
        (Register { email: "a\u{1}@b".into(), ..registration("ada") }, "invalid_email"),
        (Register { username: "a\nb".into(), ..registration("ada") }, "invalid_username"),
        (Register { password: "seven77".into(), ..registration("ada") }, "invalid_password"),
        (Register { password: "x".repeat(1025).into(), ..registration("ada") }, "invalid_password"),
    ] {
        let answer = world.link.post("/v1/auth/register").json(&request).send::<Registered>().await;
        assert_eq!(refusal(answer), format!("400 {code}"));
    }
    let mut request = login("ada");
    request.device.as_mut().unwrap().name = "\u{1b}[2J".into();
    assert_eq!(refusal(world.login(&request).await), "400 invalid_device_name");
}

#[tokio::test]
async fn an_email_typed_in_capitals_logs_in() {
    let world = World::new().await;
    let Registered { user_id } = world.register("ada", None).await.unwrap();
    let tokens = world.login(&login(" ADA")).await.unwrap();
    assert!(tokens.access_token.expose().starts_with("v4.local."));
    let profile = world.me(&tokens.access_token).await.unwrap();
    assert_eq!((profile.user_id, profile.email.as_str()), (user_id, "ada@example.com"));
}

#[tokio::test]
async fn an_unknown_email_gets_the_same_answer_after_the_same_work() {
    let world = World::new().await;
    world.register("ada", None).await.unwrap();
    let mut answers = Vec::new();
    for name in ["ada", "nobody", "\u{1}"] {
        let before = world.metric("password_hashes_total").await;
        let answer = world.login(&Login { password: "a wrong guess".into(), ..login(name) }).await;
        assert_eq!(world.metric("password_hashes_total").await, before + 1.0);
        assert_eq!(refusal(answer.clone()), "401 invalid_credentials");
        answers.push(format!("{answer:?}"));
    }
    assert!(answers.iter().all(|answer| *answer == answers[0]));
    assert_eq!(world.metric("auth_attempts_total{result=\"fail\"}").await, 3.0);
}

#[tokio::test]
async fn an_expired_access_token_is_refused_and_a_refresh_replaces_it() {
    let world = World::new().await;
    let first = world.user("ada").await;
    world.clock.advance(HOUR);
    assert_eq!(refusal(world.me(&first.access_token).await), "401 invalid_token");
    let second = world.refresh(&first).await.unwrap();
    assert_eq!(second.device_id, first.device_id);
    world.me(&second.access_token).await.unwrap();
}

#[tokio::test]
async fn a_login_ends_thirty_days_after_its_latest_refresh() {
    let world = World::new().await;
    let mut tokens = world.user("ada").await;
    for _ in 0..2 {
        world.clock.advance(29 * DAY);
        tokens = world.refresh(&tokens).await.unwrap();
    }
    world.clock.advance(30 * DAY);
    assert_eq!(refusal(world.refresh(&tokens).await), "401 invalid_refresh_token");
}

#[tokio::test]
async fn reusing_a_refresh_token_ends_that_login_alone() {
    let world = World::new().await;
    let (first, other) = (world.user("ada").await, world.device("ada").await);
    let second = world.refresh(&first).await.unwrap();
    let third = world.refresh(&second).await.unwrap();
    let mut socket = world.socket(&third).await;

    assert_eq!(refusal(world.refresh(&first).await), "401 invalid_refresh_token");
    assert_eq!(refusal(world.refresh(&third).await), "401 invalid_refresh_token");
    assert_eq!(refusal(world.me(&third.access_token).await), "401 invalid_token");
    closed(&mut socket).await;
    world.refresh(&other).await.unwrap();
}

#[tokio::test]
async fn logging_out_ends_the_tokens_and_the_socket_at_once() {
    let world = World::with(|s| s.ping_interval_secs = 3600).await;
    let (gone, kept) = (world.user("ada").await, world.device("ada").await);
    let (mut socket, mut other) = (world.host(&gone, "desk").await, world.socket(&kept).await);

    world.logout(&gone).await.unwrap();
    closed(&mut socket).await;
    assert_eq!(refusal(world.me(&gone.access_token).await), "401 invalid_token");
    assert_eq!(refusal(world.refresh(&gone).await), "401 invalid_refresh_token");
    assert_eq!(refusal(world.ask(&kept, "desk").await), "409 host_offline");
    assert_eq!(claim(&mut other, "desk").await, Ok(()));
}

#[tokio::test]
async fn a_login_with_no_device_cannot_stream() {
    let world = World::new().await;
    world.register("ada", None).await.unwrap();
    let tokens = world.login(&Login { device: None, ..login("ada") }).await.unwrap();
    world.me(&tokens.access_token).await.unwrap();
    assert_eq!(refusal(world.ask(&tokens, "desk").await), "403 device_required");
    let socket = world.link.socket("/v1/ws", &tokens.access_token).await;
    assert_eq!(refusal(socket), "403 device_required");
}

#[tokio::test]
async fn the_stalest_login_makes_way_when_an_account_has_too_many() {
    let world = World::new().await;
    let stalest = world.user("ada").await;
    sqlx::query(
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 255)
         INSERT INTO logins
         SELECT '00000000000000000000000000000' || (100 + i), user_id, NULL, 'f' || i, 'r', NULL, created_at, expires_at + 1
         FROM n, logins",
    )
    .execute(&mut world.db().await)
    .await
    .unwrap();
    world.device("ada").await;
    assert_eq!(refusal(world.me(&stalest.access_token).await), "401 invalid_token");
    assert_eq!(world.column("SELECT id FROM logins").await.len(), 256);
}

#[tokio::test]
async fn password_guesses_are_limited_and_told_how_long_to_wait() {
    let mut world = World::new().await;
    world.register("ada", None).await.unwrap();
    world.reload(|s| s.limits.auth_per_minute = 1);
    assert_eq!(refusal(world.login(&login("nobody")).await), "401 invalid_credentials");
    world.reload(|s| s.hard_kbps = 1000);
    assert_eq!(refusal(world.register("bob", None).await), "429 rate_limited");
    let limited = world.login(&login("ada")).await.unwrap_err();
    assert_eq!(limited.code(), Some("rate_limited"));
    world.clock.advance(limited.retry_after());
    world.login(&login("ada")).await.unwrap();
}

#[tokio::test]
async fn a_user_past_the_limit_on_calls_can_still_refresh_and_log_out() {
    let world = World::with(|s| s.limits.api_per_minute = 1).await;
    let (ada, bob) = (world.user("ada").await, world.user("bob").await);
    world.me(&ada.access_token).await.unwrap();
    for tokens in [&ada, &world.login(&Login { device: None, ..login("ada") }).await.unwrap()] {
        assert_eq!(refusal(world.me(&tokens.access_token).await), "429 rate_limited");
    }
    world.me(&bob.access_token).await.unwrap();
    world.logout(&world.refresh(&ada).await.unwrap()).await.unwrap();
}
