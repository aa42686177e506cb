//! Logging in by a device's key, and what a login is bound to.

use std::fs;
use std::time::Duration;

use serde_json::json;
use wavry_client::{Client, Error};
use wavry_protocol::api::Refresh;
use wavry_protocol::signing::{Call, Scope};
use wavry_protocol::{DeploymentId, NoiseKey, SigningKey, UserId};

use crate::signer::{Signer, verdict};
use crate::world::*;

const NEEDS_PASSWORD: &str = "401 password_required";

#[tokio::test]
async fn a_challenge_works_once_and_for_a_minute() {
    let world = World::strict().await;
    let ada = world.signer("ada").await;
    let (answer, late) = (ada.answer(&world).await, ada.answer(&world).await);
    world.me(&world.key_login(&answer).await.unwrap().access_token).await.unwrap();
    assert_eq!(refusal(world.key_login(&answer).await), "401 invalid_challenge");
    world.clock.advance(Duration::from_secs(60));
    assert_eq!(refusal(world.key_login(&late).await), "401 invalid_challenge");
}

#[tokio::test]
async fn only_the_devices_key_answers_and_a_stranger_learns_nothing() {
    let world = World::strict().await;
    let ada = world.signer("ada").await;
    let mut nobody = ada.clone();
    nobody.tokens.user_id = UserId::random();
    let elsewhere = Scope { deployment: DeploymentId::random(), ..ada.scope };
    for mut forger in [
        Signer { key: SigningKey::generate(), ..ada.clone() },
        Signer { key: SigningKey::generate(), ..nobody.clone() },
        Signer { scope: elsewhere, ..ada.clone() },
    ] {
        assert_eq!(refusal(forger.log_in_by_key(&world).await), "403 signature_invalid");
    }
    let mut unknown = ada.clone();
    let device = unknown.login.device.as_mut().unwrap();
    device.noise_key = NoiseKey::from_bytes([7; 32]);
    unknown.id = device.id();
    let answers = [unknown.log_in_by_key(&world).await, nobody.log_in_by_key(&world).await];
    let [one, two] = answers.clone().map(|answer| answer.unwrap_err().to_string());
    assert!(one == two && answers.map(refusal) == [NEEDS_PASSWORD; 2]);
    assert_eq!(
        world.column("SELECT id FROM nonces").await.len(),
        3,
        "the login's, and two challenges"
    );
}

#[tokio::test]
async fn challenges_are_limited_by_address() {
    let world = World::with(|settings| settings.limits.auth_per_minute = 1).await;
    let ask = async || world.link.post("/v1/auth/challenge").send::<serde_json::Value>().await;
    for _ in 0..1000 {
        if let answer @ Err(_) = ask().await {
            return assert_eq!(refusal(answer), "429 rate_limited");
        }
    }
    panic!("there is no limit");
}

#[tokio::test]
async fn a_device_has_one_live_login() {
    let world = World::strict().await;
    let (mut ada, other) = (world.signer("ada").await, world.signer("ada").await);
    for by_key in [true, false] {
        let (old, mut socket) = (ada.tokens.clone(), ada.socket(&world).await);
        match by_key {
            true => ada.log_in_by_key(&world).await.unwrap(),
            false => ada.log_in_by_password(&world).await,
        }
        closed(&mut socket).await;
        assert_eq!(refusal(world.me(&old.access_token).await), "401 invalid_token");
        assert_eq!(refusal(world.refresh(&old).await), "401 invalid_refresh_token");
    }
    world.me(&other.tokens.access_token).await.unwrap();
}

#[tokio::test]
async fn logging_out_or_ending_the_login_takes_the_right_until_the_password_is_given() {
    let world = World::strict().await;
    let (mut ada, other) = (world.signer("ada").await, world.signer("ada").await);
    // A thief's logout, which is not signed, takes only the login.
    world.logout(&ada.tokens).await.unwrap();
    ada.log_in_by_key(&world).await.unwrap();
    assert_eq!(
        ada.call(&world, Call { method: "POST", target: "/v1/auth/logout", body: b"" }).await,
        "ok"
    );
    let refused = ada.answer(&world).await;
    assert_eq!(refusal(world.key_login(&refused).await), NEEDS_PASSWORD);
    ada.log_in_by_password(&world).await;
    assert_eq!(refusal(world.key_login(&refused).await), "401 invalid_challenge");
    ada.log_in_by_key(&world).await.unwrap();

    let target = &format!("/v1/me/logins/{}", ada.tokens.login_id);
    assert_eq!(other.call(&world, Call { method: "DELETE", target, body: b"" }).await, "ok");
    assert_eq!(refusal(ada.log_in_by_key(&world).await), NEEDS_PASSWORD);
}

#[tokio::test]
async fn a_password_change_takes_the_right_from_other_devices_even_those_not_logged_in() {
    let world = World::strict().await;
    let mut asleep = world.signer("ada").await;
    world.clock.advance(31 * DAY);
    let (mut ada, mut awake) = (world.signer("ada").await, world.signer("ada").await);
    let body = json!({ "password": PASSWORD, "new_password": "battery staple" }).to_string();
    let change = Call { method: "POST", target: "/v1/auth/password", body: body.as_bytes() };
    assert_eq!(ada.call(&world, change).await, "ok");
    for other in [&mut asleep, &mut awake] {
        assert_eq!(refusal(other.log_in_by_key(&world).await), NEEDS_PASSWORD);
    }
    ada.log_in_by_key(&world).await.unwrap();
}

#[tokio::test]
async fn the_right_outlasts_a_reused_refresh_token_a_ban_and_the_logins_expiry() {
    let world = World::strict().await;
    let mut ada = world.signer("ada").await;
    world.refresh(&ada.tokens).await.unwrap();
    world.refresh(&ada.tokens).await.unwrap_err();
    ada.log_in_by_key(&world).await.unwrap();

    let ban = world.impose("user", ada.tokens.user_id).await;
    assert_eq!(refusal(ada.log_in_by_key(&world).await), "403 banned");
    world.lift(&ban).await.unwrap();
    ada.log_in_by_key(&world).await.unwrap();

    world.clock.advance(31 * DAY);
    ada.log_in_by_key(&world.restart().await).await.unwrap();
}

#[tokio::test]
async fn a_removed_device_is_told_so_by_its_token_its_key_and_its_password() {
    let world = World::strict().await;
    let [desk, lost] = world.circle("ada", ["desk", "lost"]).await;
    let token = world.access_token("lost");
    desk.remove_device(lost.device().id()).await.unwrap();
    assert_eq!(refusal(world.me(&token).await), "403 device_revoked");
    let credentials = wavry_client::Credentials::new("ada@example.com", PASSWORD);
    for error in [
        lost.profile().await.err(),
        Client::login_with_key(world.home("lost")).await.err(),
        Client::login(world.link.url(), &credentials, lost.device().clone()).await.err(),
    ] {
        assert_eq!(error.unwrap().code(), Some("device_revoked"));
    }
}

#[tokio::test]
async fn logging_in_by_key_buys_no_more_guesses_at_the_password() {
    let mut world = World::strict().await;
    world.reload(|s| (s.accounts.lockout_failures, s.accounts.lockout_first_secs) = (1, 3600));
    let mut thief = world.signer("ada").await;
    let guess = Call { method: "DELETE", target: "/v1/me", body: br#"{"password":"a guess"}"# };
    assert_eq!(thief.call(&world, guess).await, "invalid_credentials");
    thief.log_in_by_key(&world).await.unwrap();
    assert_eq!(thief.call(&world, guess).await, "rate_limited");
    let mut other = world.signer("bob").await;
    other.log_in_by_key(&world).await.unwrap();
    assert_eq!(other.call(&world, guess).await, "invalid_credentials");
}

#[tokio::test]
async fn the_library_logs_in_again_by_itself_but_not_after_logging_out() {
    let world = World::strict().await;
    let (desk, home) = (world.install("ada", "desk").await, world.home("desk"));
    let file = home.path().join("login.json");
    let saved = || serde_json::from_slice::<Refresh>(&fs::read(&file).unwrap()).unwrap();

    // A refresh whose answer is lost.
    let request = world.link.post("/v1/auth/refresh").json(&saved());
    request.send::<serde_json::Value>().await.unwrap();
    for wait in [2 * HOUR, 31 * DAY] {
        world.clock.advance(wait);
        desk.profile().await.unwrap();
    }

    fs::remove_file(&file).unwrap();
    let [one, two] = [(); 2].map(|()| Client::open(home.clone()).unwrap());
    tokio::try_join!(one.profile(), two.profile()).unwrap();
    desk.profile().await.unwrap();
    let logins = world.records("event=login_success").await;
    assert_eq!(logins.iter().filter(|record| record["detail"] == "by key").count(), 3);

    one.logout().await.unwrap();
    assert!(matches!(two.profile().await, Err(Error::NotLoggedIn)));
    assert!(matches!(Client::open(home), Err(Error::NotLoggedIn)));
}

#[tokio::test]
async fn an_unattended_host_comes_back_when_its_login_has_expired() {
    let mut world = World::strict().await;
    world.reload(|settings| settings.ping_interval_secs = 1);
    let _listener = world.install("ada", "desk").await.host("desk").await.unwrap();
    let socket = async || world.column("SELECT socket_id FROM hosts WHERE socket_id != ''").await;
    let first = socket().await;
    world.clock.advance(31 * DAY);
    until(true, async || ![&first, &vec![]].contains(&&socket().await)).await;
}

#[tokio::test]
async fn a_login_that_began_bound_to_its_user_agent_stays_so() {
    let mut world = World::strict().await;
    let free = world.signer("ada").await;
    world.reload(|settings| settings.accounts.bind_user_agent = true);
    let (by_password, mut by_key) = (world.signer("ada").await, world.signer("ada").await);
    by_key.log_in_by_key(&world).await.unwrap();
    world.reload(|settings| settings.accounts.bind_user_agent = false);

    let read = Call { method: "GET", target: "/v1/me", body: b"" };
    assert_eq!(free.send(&world, read, None).await, "ok");
    for bound in [by_password, by_key] {
        assert_eq!(bound.send(&world, read, None).await, "invalid_token");
        let refresh = browser().post(world.url("/v1/auth/refresh")).header("user-agent", "other");
        let body = Refresh { refresh_token: bound.tokens.refresh_token.clone() };
        assert_eq!(verdict(refresh.json(&body)).await, "invalid_refresh_token");
        bound.socket(&world).await;
        world.me(&world.refresh(&bound.tokens).await.unwrap().access_token).await.unwrap();
    }
}
