//! Admins, their tokens and second factors, and the vouchers that they hand out.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use totp_rs::Totp;
use wavry_master::{Command, Registration};
use wavry_protocol::{Secret, SigningKey};

use crate::database;
use crate::world::*;

const STEP: Duration = Duration::from_secs(30);

/// `route` is as in `POST me/tokens`. A null body is not sent.
async fn call(world: &World, token: &Secret, route: &str, body: Value) -> Answer<Value> {
    let (method, path) = route.split_once(' ').unwrap();
    let path = format!("/v1/admin/{path}");
    let request = match method {
        "GET" => world.link.get(&path),
        "POST" => world.link.post(&path),
        _ => world.link.delete(&path),
    };
    if body.is_null() { request } else { request.json(&body) }.bearer(token).send().await
}

async fn bare(world: &World, token: &Secret, route: &str) -> Answer<Value> {
    call(world, token, route, Value::Null).await
}

fn text(answer: &Value, field: &str) -> String {
    answer[field].as_str().unwrap().to_owned()
}

/// The id and the token of a new admin.
async fn add(world: &World, name: &str, role: &str) -> (String, Secret) {
    let body = json!({ "name": name, "role": role });
    let new = call(world, &world.admin(), "POST admins", body).await.unwrap();
    (text(&new, "id"), text(&new, "token").into())
}

async fn another_token(world: &World, token: &Secret) -> (String, Secret) {
    let new = bare(world, token, "POST me/tokens").await.unwrap();
    (text(&new, "id"), text(&new, "token").into())
}

async fn session(world: &World, token: &Secret, code: Value) -> Answer<Secret> {
    let answer = call(world, token, "POST me/session", code).await?;
    Ok(text(&answer, "session_token").into())
}

fn code(world: &World, totp: &Totp) -> Value {
    let seconds = world.clock.now().as_millis().unsigned_abs() / 1000;
    json!({ "totp_code": totp.generate(seconds).to_string() })
}

/// Gives an admin a second factor, and moves on to a code that has not been used.
async fn protect(world: &World, token: &Secret) -> (Totp, Secret) {
    let setup = bare(world, token, "POST me/totp/setup").await.unwrap();
    let totp = Totp::from_url(text(&setup, "otpauth_url")).unwrap();
    let enabled = call(world, token, "POST me/totp/enable", code(world, &totp)).await.unwrap();
    world.clock.advance(STEP);
    (totp, text(&enabled, "session_token").into())
}

#[tokio::test]
async fn a_token_works_until_it_expires_and_its_sessions_no_longer() {
    let world = World::new().await;
    let first = world.admin();
    let new = call(&world, &first, "POST me/tokens", json!({ "expires_in": 600 })).await.unwrap();
    let brief = text(&new, "token").into();
    let (short, long) = (
        session(&world, &brief, Value::Null).await.unwrap(),
        session(&world, &first, Value::Null).await.unwrap(),
    );
    for (wait, tokens) in
        [(10 * MINUTE, vec![brief, short]), (HOUR, vec![long]), (365 * DAY, vec![first])]
    {
        for token in &tokens {
            assert_eq!(bare(&world, token, "GET me").await.unwrap()["name"], "admin");
        }
        world.clock.advance(wait);
        for token in &tokens {
            assert_eq!(refusal(bare(&world, token, "GET me").await), "401 invalid_token");
        }
    }
    let world = world.restart().await;
    assert!(world.column("SELECT id FROM admin_tokens").await.is_empty());
    assert_eq!(refusal(bare(&world, &world.admin(), "GET me").await), "401 invalid_token");
}

#[tokio::test]
async fn revoking_a_token_ends_it_and_its_sessions_and_no_other() {
    let world = World::new().await;
    let (id, token) = add(&world, "eve", "full").await;
    let (_, spare) = another_token(&world, &token).await;
    let open = session(&world, &token, Value::Null).await.unwrap();
    let listed = bare(&world, &world.admin(), "GET tokens?admin=Eve").await.unwrap();
    assert_eq!(listed["items"].as_array().unwrap().len(), 2);
    bare(&world, &world.admin(), &format!("DELETE tokens/{id}")).await.unwrap();
    for ended in [&token, &open] {
        assert_eq!(refusal(bare(&world, ended, "GET me").await), "401 invalid_token");
    }
    bare(&world, &spare, "GET me").await.unwrap();
    bare(&world, &world.admin(), "DELETE admins/eve").await.unwrap();
    assert_eq!(refusal(bare(&world, &spare, "GET me").await), "401 invalid_token");
}

#[tokio::test]
async fn a_request_whose_body_arrives_after_the_revocation_changes_nothing() {
    let world = World::new().await;
    let kid = &world.key_document().await.signing_keys[0].kid;
    let (_, spare) = add(&world, "eve", "full").await;
    for (route, body) in [
        ("me/tokens", json!({})),
        ("keys/rotate", json!({})),
        ("keys/revoke", json!({ "kid": kid })),
        ("canaries", json!({ "name": "the wiki" })),
    ] {
        let ((id, token), body) = (another_token(&world, &spare).await, body.to_string());
        let mut stream = tokio::net::TcpStream::connect(world.master.local_addr()).await.unwrap();
        let head = format!(
            "POST /v1/admin/{route} HTTP/1.1\r\nAuthorization: Bearer {}\r\nConnection: close\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n",
            token.expose(),
            body.len()
        );
        stream.write_all(head.as_bytes()).await.unwrap();
        // The master asks for the body once it has accepted the token.
        let mut go_on = [0; 12];
        stream.read_exact(&mut go_on).await.unwrap();
        assert_eq!(&go_on, b"HTTP/1.1 100");
        bare(&world, &world.admin(), &format!("DELETE tokens/{id}")).await.unwrap();
        stream.write_all(body.as_bytes()).await.unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).await.unwrap();
        assert!(answer.contains("invalid_token"), "{route}: {answer}");
    }
}

#[tokio::test]
async fn a_reset_that_queues_behind_its_tokens_revocation_changes_nothing() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let (id, token) = add(&world, "eve", "full").await;
    let mut db = world.db().await;
    let take_the_write_lock = match db.backend_name() {
        "SQLite" => "BEGIN IMMEDIATE",
        _ => "BEGIN; SELECT pg_advisory_xact_lock(512736260729)",
    };
    sqlx::raw_sql(take_the_write_lock).execute(&mut db).await.unwrap();
    sqlx::query("DELETE FROM admin_tokens WHERE id = $1").bind(id).execute(&mut db).await.unwrap();
    let commit = async {
        // Time for the request to be admitted and to queue. A slower one is refused at the door.
        tokio::time::sleep(Duration::from_millis(300)).await;
        sqlx::raw_sql("COMMIT").execute(&mut db).await.unwrap();
    };
    let route = format!("POST users/{}/reset-devices", ada.user_id);
    let (answer, ()) = tokio::join!(bare(&world, &token, &route), commit);
    assert_eq!(refusal(answer), "401 invalid_token");
    world.refresh(&ada).await.unwrap();
}

#[tokio::test]
async fn an_admin_who_floods_the_trail_is_slowed_and_can_still_revoke() {
    let world = World::new().await;
    let (_, token) = add(&world, "rob", "read_only").await;
    let (id, spare) = another_token(&world, &token).await;
    let flood = async || {
        let logins =
            [&token, &spare].repeat(4).into_iter().map(|t| session(&world, t, Value::Null));
        join_all(logins).await.into_iter().find(Result::is_err).map(refusal)
    };
    until(Some("429 rate_limited".to_owned()), flood).await;
    bare(&world, &token, &format!("DELETE me/tokens/{id}")).await.unwrap();
    session(&world, &world.admin(), Value::Null).await.unwrap();
}

#[tokio::test]
async fn a_read_only_admin_tends_only_their_own_tokens() {
    let world = World::new().await;
    let (_, token) = add(&world, "Rob", "read_only").await;
    let (own, _) = another_token(&world, &token).await;
    let (others, _) = another_token(&world, &world.admin()).await;
    let revoke = async |id| bare(&world, &token, &format!("DELETE me/tokens/{id}")).await;
    assert_eq!(refusal(revoke(others).await), "404 unknown_token");
    revoke(own).await.unwrap();

    let (_, open) = protect(&world, &token).await;
    assert_eq!(refusal(bare(&world, &open, "POST invites").await), "403 read_only");
    call(&world, &world.admin(), "POST admins/rob/role", json!({ "role": "full" })).await.unwrap();
    bare(&world, &open, "POST invites").await.unwrap();
}

#[tokio::test]
async fn the_last_full_admin_stays_even_when_two_remove_each_other_at_once() {
    let world = World::new().await;
    let first = world.admin();
    add(&world, "rob", "read_only").await;
    let demote = call(&world, &first, "POST admins/admin/role", json!({ "role": "read_only" }));
    assert_eq!(refusal(demote.await), "409 last_admin");
    assert_eq!(refusal(bare(&world, &first, "DELETE admins/admin").await), "409 last_admin");

    let (_, eve) = add(&world, "eve", "full").await;
    let (one, other) = tokio::join!(
        bare(&world, &first, "DELETE admins/eve"),
        bare(&world, &eve, "DELETE admins/admin")
    );
    assert!(one.is_ok() != other.is_ok());
    assert_eq!(world.column("SELECT name FROM admins WHERE role = 'full'").await.len(), 1);
}

#[tokio::test]
async fn names_lives_and_counts_are_checked() {
    let world = World::new().await;
    let token = world.admin();
    for (route, body, expected) in [
        ("POST admins", json!({ "name": "ADMIN", "role": "full" }), "409 admin_name_taken"),
        ("POST admins", json!({ "name": "a b", "role": "full" }), "400 invalid_admin_name"),
        ("POST me/tokens", json!({ "expires_in": 366 * 86_400 }), "400 invalid_expiry"),
        ("POST invites", json!({ "expires_in": 0 }), "400 invalid_expiry"),
        ("POST invites", json!({ "note": "\u{1b}[2J" }), "400 invalid_note"),
        ("POST invites", json!({ "expires": 60 }), "400 invalid_json"),
        ("POST me/totp/enable", json!({ "totp_code": "123456" }), "409 totp_not_set_up"),
        ("DELETE admins/nobody", Value::Null, "404 unknown_admin"),
        ("DELETE me/session", Value::Null, "409 no_session"),
    ] {
        assert_eq!(refusal(call(&world, &token, route, body).await), expected);
    }
    for _ in 1..32 {
        world.clock.advance(STEP);
        another_token(&world, &token).await;
        session(&world, &token, Value::Null).await.unwrap();
    }
    assert_eq!(refusal(bare(&world, &token, "POST me/tokens").await), "409 too_many_tokens");
    assert_eq!(world.column("SELECT digest FROM admin_sessions").await.len(), 16);
}

#[tokio::test]
async fn with_a_second_factor_only_a_session_opened_by_a_fresh_code_works() {
    let world = World::new().await;
    let token = world.admin();
    let earlier = session(&world, &token, Value::Null).await.unwrap();
    let (totp, _) = protect(&world, &token).await;
    assert_eq!(refusal(bare(&world, &earlier, "GET me").await), "401 invalid_token");
    assert_eq!(refusal(bare(&world, &token, "GET me").await), "401 totp_required");
    assert_eq!(refusal(session(&world, &token, Value::Null).await), "401 totp_required");

    let code = code(&world, &totp);
    let (one, other) =
        tokio::join!(session(&world, &token, code.clone()), session(&world, &token, code));
    let (open, replay) = match one {
        Ok(open) => (open, other),
        replay => (other.unwrap(), replay),
    };
    assert_eq!(refusal(replay), "401 invalid_totp");
    assert_eq!(bare(&world, &open, "GET me").await.unwrap()["totp_enabled"], true);
    assert_eq!(refusal(session(&world, &open, Value::Null).await), "403 token_required");
    bare(&world, &open, "DELETE me/session").await.unwrap();
    assert_eq!(refusal(bare(&world, &open, "GET me").await), "401 invalid_token");
}

#[tokio::test]
async fn making_a_token_or_changing_the_second_factor_needs_its_code() {
    let world = World::new().await;
    let (totp, open) = protect(&world, &world.admin()).await;
    for route in ["POST me/tokens", "POST me/totp/setup", "POST me/totp/disable"] {
        assert_eq!(refusal(bare(&world, &open, route).await), "401 totp_required");
        let guess = call(&world, &open, route, json!({ "totp_code": "guess" }));
        assert_eq!(refusal(guess.await), "401 invalid_totp");
    }
    call(&world, &open, "POST me/tokens", code(&world, &totp)).await.unwrap();
    world.clock.advance(STEP);
    call(&world, &open, "POST me/totp/disable", code(&world, &totp)).await.unwrap();
    bare(&world, &world.admin(), "GET me").await.unwrap();
}

#[tokio::test]
async fn wrong_codes_hold_back_their_token_for_ever_longer_and_across_a_restart() {
    let world = World::new().await;
    let (stolen, (_, kept)) = (world.admin(), another_token(&world, &world.admin()).await);
    let (totp, _) = protect(&world, &stolen).await;
    let guess = json!({ "totp_code": "guess" });
    for _ in 0..4 {
        assert_eq!(refusal(session(&world, &stolen, guess.clone()).await), "401 invalid_totp");
    }
    for doublings in 0..6 {
        world.clock.advance(STEP * (1 << doublings) / 2);
        assert_eq!(refusal(session(&world, &stolen, guess.clone()).await), "401 invalid_totp");
    }
    let world = world.restart().await;
    world.clock.advance(10 * MINUTE);
    assert_eq!(refusal(session(&world, &stolen, code(&world, &totp)).await), "429 rate_limited");
    session(&world, &kept, code(&world, &totp)).await.unwrap();
    world.clock.advance(6 * MINUTE);
    session(&world, &stolen, code(&world, &totp)).await.unwrap();
    let failures = world.column("SELECT actor FROM audit WHERE event = 'admin_totp_failed'").await;
    assert_eq!(failures.len(), 10);
}

#[tokio::test]
async fn recovery_replaces_lost_tokens_and_second_factor_whether_or_not_the_master_runs() {
    let world = World::new().await;
    let recover = |name: &str| Command::RecoverAdmin { name: name.into(), out: None };
    let lost = world.admin();
    let (_, open) = protect(&world, &lost).await;
    recover("admin").run(world.settings.clone()).await.unwrap();
    for ended in [&lost, &open] {
        assert_eq!(refusal(bare(&world, ended, "GET me").await), "401 invalid_token");
    }
    add(&world, "rob", "read_only").await;

    let World { master, settings, clock, folder, .. } = world;
    master.shutdown().await;
    recover("Rob").run(settings.clone()).await.unwrap();
    let world = World::start(settings, clock, folder).await;
    let me = bare(&world, &world.admin(), "GET me").await.unwrap();
    assert_eq!([&me["name"], &me["role"]], ["rob", "full"]);
    let records = world.column("SELECT detail FROM audit WHERE event = 'admin_recovered'").await;
    assert_eq!(records.len(), 2);

    let empty = tempfile::tempdir().unwrap();
    let error = recover("admin").run(crate::world::settings(&empty)).await.unwrap_err();
    assert!(error.to_string().contains("no database"), "{error}");
}

#[tokio::test]
async fn a_voucher_is_listed_until_it_is_used_withdrawn_or_out_of_date() {
    let world = World::with(|s| s.registration = Registration::Invite).await;
    let token = world.admin();
    let listed = async |kind: &str| {
        let page = bare(&world, &token, &format!("GET {kind}")).await.unwrap();
        page["items"].as_array().unwrap().clone()
    };
    let terms = json!({ "expires_in": 600, "note": "for Ada" });
    let brief = call(&world, &token, "POST invites", terms).await.unwrap();
    let item = listed("invites").await.remove(0);
    assert_eq!([&item["note"], &item["created_by"]], ["for Ada", "admin"]);
    let used = bare(&world, &token, "POST invites").await.unwrap();
    let withdrawn = bare(&world, &token, "POST invites").await.unwrap();
    let enrolment = bare(&world, &token, "POST enrollments").await.unwrap();
    let withdraw = async |kind: &str, voucher: &Value| {
        bare(&world, &token, &format!("DELETE {kind}/{}", text(voucher, "id"))).await
    };
    assert_eq!(refusal(withdraw("enrollments", &withdrawn).await), "404 unknown_voucher");
    assert_eq!(listed("enrollments").await.len(), 1);
    withdraw("invites", &withdrawn).await.unwrap();
    withdraw("enrollments", &enrolment).await.unwrap();
    world.clock.advance(10 * MINUTE);

    let register =
        async |voucher| world.register("ada", Some(&text(voucher, "invite").into())).await;
    assert_eq!(refusal(register(&brief).await), "403 invalid_invite");
    assert_eq!(refusal(register(&withdrawn).await), "403 invalid_invite");
    register(&used).await.unwrap();
    let enroll_token = text(&enrolment, "enroll_token").into();
    let joined = world.join(&SigningKey::generate(), Some(&enroll_token)).await;
    assert_eq!(refusal(joined), "403 invalid_enroll_token");
    assert!(listed("invites").await.is_empty() && listed("enrollments").await.is_empty());
    assert!(database::contents(&world.settings).await.contains("voucher_withdrawn"));
}
