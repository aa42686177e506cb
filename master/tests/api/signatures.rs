//! Signed requests.

use std::time::Duration;

use serde_json::json;
use sqlx::Executor;
use wavry_master::Signatures;
use wavry_protocol::api::{Device, DeviceKeys, DeviceList, DeviceMessage, Grant, Login, Signal};
use wavry_protocol::signing::{Call, Proof, Scope};
use wavry_protocol::{DeploymentId, LoginId, SigningKey, UserId};

use crate::audit::each;
use crate::signer::{Signer, verdict};
use crate::world::*;

/// A change that can be made again and again.
const CHANGE: Call = Call {
    method: "POST",
    target: "/v1/auth/totp/setup",
    body: br#"{"password":"correct horse"}"#,
};
const READ: Call = Call { method: "GET", target: "/v1/me", body: b"" };
const SECOND: Duration = Duration::from_secs(1);

async fn ask(world: &World, who: &Signer) -> Answer<Grant> {
    let body = json!({ "host": "desk", "session_key": CLIENT_KEY });
    let request = world.link.post("/v1/leases").bearer(&who.tokens.access_token).json(&body);
    request.signed(|call| Some(who.sign(world, call))).send().await
}

#[tokio::test]
async fn a_valid_access_token_without_the_devices_key_gets_no_lease_and_no_socket() {
    let world = World::strict().await;
    let (_, ada, other) =
        (world.relay().await, world.signer("ada").await, world.signer("ada").await);
    let mut host = ada.socket(&world).await;
    claim(&mut host, "desk").await.unwrap();

    assert_eq!(refusal(world.ask(&ada.tokens, "desk").await), "403 signature_required");
    let socket = world.link.socket("/v1/ws", &ada.tokens.access_token).await;
    assert_eq!(refusal(socket), "403 signature_required");
    let thief = Signer { key: SigningKey::generate(), ..ada.clone() };
    assert_eq!(refusal(ask(&world, &thief).await), "403 signature_invalid");
    let sibling = Signer { key: other.key, id: other.id, ..ada.clone() };
    assert_eq!(refusal(ask(&world, &sibling).await), "403 device_session_mismatch");
    tokio::join!(ask(&world, &ada), consent(&mut host)).0.unwrap();
}

#[tokio::test]
async fn a_signature_fits_only_the_request_that_it_was_made_for() {
    let world = World::strict().await;
    let ada = world.signer("ada").await;
    let (good, (user, login)) = (ada.sign(&world, CHANGE), ada.scope.login.unwrap());
    let within = |scope| Signer { scope, ..ada.clone() }.sign(&world, CHANGE);
    for wrong in [
        ada.sign(&world, Call { method: "DELETE", ..CHANGE }),
        ada.sign(&world, Call { target: "/v1/auth/totp/disable", ..CHANGE }),
        ada.sign(&world, Call { body: b"{}", ..CHANGE }),
        within(Scope { deployment: DeploymentId::random(), ..ada.scope }),
        within(Scope { login: Some((UserId::random(), login)), ..ada.scope }),
        within(Scope { login: Some((user, LoginId::random())), ..ada.scope }),
        within(Scope { login: None, ..ada.scope }),
        Proof { time: good.time + SECOND, ..good },
        Proof { nonce: ada.sign(&world, CHANGE).nonce, ..good },
    ] {
        assert_eq!(ada.send(&world, CHANGE, Some(wrong)).await, "signature_invalid");
    }
    let with_query = Call { target: "/v1/auth/totp/setup?a=b", ..CHANGE };
    assert_eq!(ada.send(&world, with_query, Some(good)).await, "signature_invalid");
    let partial = ada.request(&world, CHANGE, None).header("wavry-time", "soon");
    assert_eq!(verdict(partial).await, "signature_invalid");
    // Forgeries that named its nonce have not used it up.
    assert_eq!(ada.send(&world, CHANGE, Some(good)).await, "ok");
    assert_eq!(ada.call(&world, with_query).await, "ok");
}

#[tokio::test]
async fn a_signature_over_a_minute_old_or_ahead_is_refused() {
    let world = World::strict().await;
    let ada = world.signer("ada").await;
    let now = world.clock.now();
    for time in [now - 61 * SECOND, now + 2 * MINUTE] {
        let proof = Proof::sign(&ada.key, ada.id, ada.scope, CHANGE, time);
        assert_eq!(ada.send(&world, CHANGE, Some(proof)).await, "signature_expired");
    }
}

#[tokio::test]
async fn a_noisy_neighbour_cannot_hide_from_a_device_that_its_clock_is_wrong() {
    let mut world = World::strict().await;
    let ada = world.signer("ada").await;
    world.reload(|s| s.limits.unauthenticated_per_minute = 1);
    while refusal(world.me(&"guess".into()).await) != "429 rate_limited" {}
    let proof = Proof::sign(&ada.key, ada.id, ada.scope, CHANGE, world.clock.now() - 2 * MINUTE);
    assert_eq!(ada.send(&world, CHANGE, Some(proof)).await, "signature_expired");
}

#[tokio::test]
async fn a_nonce_is_kept_five_minutes_past_its_signature_for_a_replica_that_is_behind() {
    let world = World::strict().await;
    let ada = world.signer("ada").await;
    world.db().await.execute("DELETE FROM nonces").await.unwrap();
    assert_eq!(ada.call(&world, CHANGE).await, "ok");
    world.clock.advance(5 * MINUTE);
    assert_eq!(world.restart().await.column("SELECT id FROM nonces").await.len(), 1);
}

#[tokio::test]
async fn a_then_b_then_a_is_a_replay_even_after_a_restart_and_nonces_are_swept_later() {
    let world = World::strict().await;
    let ada = world.signer("ada").await;
    let [a, b] = [(); 2].map(|()| Some(ada.sign(&world, CHANGE)));
    for (proof, expected) in [(a, "ok"), (b, "ok"), (a, "replay_detected")] {
        assert_eq!(ada.send(&world, CHANGE, proof).await, expected);
    }
    let world = world.restart().await;
    assert_eq!(ada.send(&world, CHANGE, b).await, "replay_detected");
    world.clock.advance(7 * MINUTE);
    let world = world.restart().await;
    assert!(world.column("SELECT id FROM nonces").await.is_empty());
    assert_eq!(ada.send(&world, CHANGE, b).await, "signature_expired");
}

#[tokio::test]
async fn a_request_is_judged_by_how_things_stand_once_its_body_has_come() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let world = World::strict().await;
    let (ada, body) = (
        world.signer("ada").await,
        json!({ "host": "desk", "session_key": CLIENT_KEY }).to_string(),
    );
    let proof =
        ada.sign(&world, Call { method: "POST", target: "/v1/leases", body: body.as_bytes() });
    let signature: String =
        proof.headers().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let head = format!(
        "POST /v1/leases HTTP/1.1\r\nAuthorization: Bearer {}\r\n{signature}Connection: close\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n",
        ada.tokens.access_token.expose(),
        body.len()
    );
    let mut stream = tokio::net::TcpStream::connect(world.master.local_addr()).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.read_exact(&mut [0; 12]).await.unwrap();
    world.logout(&ada.tokens).await.unwrap();
    // Longer than the master trusts its first look.
    tokio::time::sleep(SECOND / 10).await;
    stream.write_all(body.as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains("invalid_token"), "{answer}");
}

async fn race(ada: &Signer, worlds: [&World; 2]) {
    let proof = Some(ada.sign(worlds[0], READ));
    let copies = (0..8).map(|n| ada.send(worlds[n % 2], READ, proof));
    let mut answers = futures_util::future::join_all(copies).await;
    answers.sort();
    assert_eq!(answers, [&["ok"][..], &["replay_detected"; 7]].concat());
}

#[tokio::test]
async fn of_copies_sent_at_once_only_one_is_served() {
    let world = World::strict().await;
    race(&world.signer("ada").await, [&world; 2]).await;
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn a_nonce_or_challenge_used_at_one_replica_is_refused_at_another() {
    let one = World::strict().await;
    let (two, ada) = (one.replica().await, one.signer("ada").await);
    let [a, b] = [(); 2].map(|()| Some(ada.sign(&one, CHANGE)));
    for (world, proof, expected) in [(&one, a, "ok"), (&two, b, "ok"), (&two, a, "replay_detected")]
    {
        assert_eq!(ada.send(world, CHANGE, proof).await, expected);
    }
    race(&ada, [&one, &two]).await;
    let answer = ada.answer(&one).await;
    two.key_login(&answer).await.unwrap();
    assert_eq!(refusal(one.key_login(&answer).await), "401 invalid_challenge");
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn a_nonce_does_not_wait_for_the_write_lock() {
    let world = World::strict().await;
    let (ada, mut db) = (world.signer("ada").await, world.db().await);
    db.execute("SELECT pg_advisory_lock(512736260729)").await.unwrap();
    assert_eq!(ada.call(&world, READ).await, "ok");
}

#[tokio::test]
async fn nonces_are_bounded_and_only_the_keys_holder_can_use_up_the_bound() {
    let mut world = World::strict().await;
    let ada = world.signer("ada").await;
    world.reload(|s| (s.limits.signed_per_minute, s.limits.api_per_minute) = (2, 3));
    let (seen, thief) = (Some(ada.sign(&world, READ)), Signer { key: device_key(), ..ada.clone() });
    assert_eq!(ada.send(&world, READ, seen).await, "ok");
    for _ in 0..4 {
        assert_eq!(ada.send(&world, READ, seen).await, "replay_detected");
        assert_eq!(thief.call(&world, CHANGE).await, "signature_invalid");
        assert_eq!(thief.send(&world, CHANGE, None).await, "signature_required");
    }
    assert_eq!(ada.call(&world, READ).await, "ok");
    // With the one of the login.
    assert_eq!(world.column("SELECT id FROM nonces").await.len(), 3);
    world.reload(|s| s.limits.api_per_minute = 1000);
    let answers = futures_util::future::join_all((0..10).map(|_| ada.call(&world, READ))).await;
    let served = answers.iter().filter(|answer| *answer == "ok").count();
    assert!(answers.iter().any(|answer| answer == "rate_limited"));
    assert_eq!(world.column("SELECT id FROM nonces").await.len(), 3 + served);
}

#[tokio::test]
async fn a_signed_body_is_held_to_its_routes_limit_and_not_read_without_a_token() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let world = World::strict().await;
    let (ada, body) = (world.signer("ada").await, vec![b' '; 17 << 10]);
    assert_eq!(ada.call(&world, Call { body: &body, ..CHANGE }).await, "body_too_large");
    let large = Call { method: "POST", target: "/v1/ring", body: &[b' '; 512 << 10] };
    assert_eq!(ada.call(&world, large).await, "invalid_json");

    let proof: String =
        ada.sign(&world, large).headers().map(|(k, v)| format!("{k}: {v}\r\n")).collect();
    let head = format!("POST /v1/ring HTTP/1.1\r\n{proof}Content-Length: 500000\r\n\r\n");
    let mut stream = tokio::net::TcpStream::connect(world.master.local_addr()).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 401");
}

#[tokio::test]
async fn nobody_logs_in_under_anothers_key_even_with_the_password() {
    let world = World::strict().await;
    let (ada, key) = (world.signer("ada").await, SigningKey::generate());
    assert_eq!(refusal(world.login(&ada.login).await), "403 signature_required");
    assert_eq!(
        refusal(world.signed_login(&ada.login, &key, ada.id).await),
        "403 signature_invalid"
    );
    let own = world.signer("ada").await;
    let crossed = world.signed_login(&ada.login, &own.key, own.id).await;
    assert_eq!(refusal(crossed), "403 device_session_mismatch");
    world.me(&ada.tokens.access_token).await.unwrap();

    let body = serde_json::to_vec(&ada.login).unwrap();
    let call = Call { method: "POST", target: "/v1/auth/login", body: &body };
    let proof = Some(Signer { scope: world.scope().await, ..ada.clone() }.sign(&world, call));
    for expected in ["ok", "replay_detected"] {
        assert_eq!(ada.send(&world, call, proof).await, expected);
    }
}

#[tokio::test]
async fn a_login_with_no_device_reads_never_streams_and_changes_nothing_once_there_is_a_ring() {
    let world = World::strict().await;
    let signer = world.signer("ada").await;
    let tokens = world.login(&Login { device: None, ..login("ada") }).await.unwrap();
    assert_eq!(refusal(world.ask(&tokens, "desk").await), "403 signature_required");
    let socket = world.link.socket("/v1/ws", &tokens.access_token).await;
    assert_eq!(refusal(socket), "403 signature_required");
    let bare = Signer { tokens, ..signer };
    assert_eq!(bare.call(&world, CHANGE).await, "device_session_mismatch");
    assert_eq!(bare.send(&world, CHANGE, None).await, "ok");

    world.install("ada", "desk").await;
    assert_eq!(bare.send(&world, CHANGE, None).await, "signature_required");
    assert_eq!(bare.send(&world, READ, None).await, "ok");
    world.logout(&bare.tokens).await.unwrap();
}

#[tokio::test]
async fn optional_and_warn_serve_an_unsigned_request_but_never_a_wrong_signature() {
    let mut world = World::new().await;
    let ada = world.signer("ada").await;
    let thief = Signer { key: SigningKey::generate(), ..ada.clone() };
    for (signatures, counted) in [(Signatures::Optional, 0.0), (Signatures::Warn, 1.0)] {
        world.reload(|settings| settings.signatures = signatures);
        assert_eq!(ada.send(&world, CHANGE, None).await, "ok");
        assert_eq!(ada.send(&world, READ, None).await, "ok");
        assert_eq!(ada.call(&world, CHANGE).await, "ok");
        assert_eq!(thief.call(&world, CHANGE).await, "signature_invalid");
        assert_eq!(world.metric("unsigned_requests_total").await, counted);
    }
}

#[tokio::test]
async fn a_refused_signature_is_audited_but_a_flood_writes_few_records() {
    let world = World::strict().await;
    let thief = Signer { key: SigningKey::generate(), ..world.signer("ada").await };
    for _ in 0..10 {
        thief.call(&world, CHANGE).await;
    }
    let records = world.records("event=signature_refused").await;
    assert!((1..4).contains(&records.len()));
    assert_eq!(each(&records, "detail")[0], "signature_invalid");
    assert_eq!(records[0]["actor"], json!(thief.tokens.user_id));
}

#[tokio::test]
async fn only_a_sessions_two_devices_take_part_in_its_signalling() {
    let world = World::strict().await;
    let (_, desk, laptop) =
        (world.relay().await, world.signer("ada").await, world.signer("ada").await);
    let outsiders = [world.signer("ada").await, world.signer("eve").await];
    let mut host = desk.socket(&world).await;
    claim(&mut host, "desk").await.unwrap();
    let mut sockets = [outsiders[0].socket(&world).await, outsiders[1].socket(&world).await];

    let (first, ()) = tokio::join!(ask(&world, &laptop), async {
        let session_id = offer(&mut host).await;
        for socket in &mut sockets {
            socket.send(&DeviceMessage::Refuse { session_id, distrusted: false }).await.unwrap();
            // Its answer shows that the refusal has been dealt with, and that no offer came first.
            assert_eq!(claim(socket, "").await, Err("invalid_host_name".into()));
        }
        let (session_key, vantage) = (HOST_KEY, Default::default());
        host.send(&DeviceMessage::Consent { session_id, session_key, vantage }).await.unwrap();
    });
    let lease = format!("/v1/leases/{}", first.unwrap().jti);
    let renew = Call { method: "POST", target: &format!("{lease}/renew"), body: b"" };
    let close = Call { method: "DELETE", target: &lease, body: b"" };
    for call in [renew, close] {
        for outsider in &outsiders {
            assert_eq!(outsider.call(&world, call).await, "unknown_lease");
        }
        assert_eq!(laptop.call(&world, call).await, "ok");
    }
    while !matches!(next(&mut host).await, Signal::Ended { .. }) {}
    for socket in &mut sockets {
        assert_eq!(claim(socket, "").await, Err("invalid_host_name".into()));
    }
}

#[tokio::test]
async fn the_library_signs_by_the_masters_time_when_its_own_clock_is_wrong() {
    let world = World::strict().await;
    world.clock.advance(DAY);
    let desk = world.install("ada", "desk").await;
    let digests = async || world.column("SELECT refresh_digest FROM logins").await;
    let before = digests().await;
    world.clock.advance(10 * MINUTE);
    let _listener = desk.host("desk").await.unwrap();
    world.clock.advance(10 * MINUTE);
    let body = json!({ "password": PASSWORD });
    desk.call::<serde_json::Value>(|link| link.post(CHANGE.target).json(&body)).await.unwrap();
    assert_eq!(digests().await, before, "a refused signature was taken for an expired token");
}

#[tokio::test]
async fn each_master_has_its_own_deployment_id_which_outlasts_its_keys() {
    let (world, other) = (World::new().await, World::new().await);
    let id = world.scope().await.deployment;
    assert_ne!(id, other.scope().await.deployment);
    for route in ["keys/rotate", "keys/reset-encryption"] {
        world.switch(route, json!({})).await.unwrap();
    }
    assert_eq!(world.restart().await.scope().await.deployment, id);
}

#[test]
fn the_signed_target_is_as_sent_but_leaves_out_a_proxys_prefix() {
    let link = wavry_link::Link::new("http://127.0.0.1:1/wavry/".parse().unwrap()).unwrap();
    let mut target = String::new();
    let _unsent = link.post("/v1/shares?host=my desk#top").signed(|call| {
        target = call.target.to_owned();
        None
    });
    assert_eq!(target, "/v1/shares?host=my%20desk");
}

#[tokio::test]
async fn neither_a_token_nor_the_password_spends_the_owners_allowances() {
    let mut world = World::strict().await;
    let [desk] = world.circle("ada", ["desk"]).await;
    let (outsider, stolen) = (world.signer("ada").await, world.access_token("desk"));
    world.reload(|s| s.limits.api_per_minute = 2);
    while world.me(&stolen).await.is_ok() || outsider.call(&world, READ).await == "ok" {}
    desk.profile().await.unwrap();
}

#[tokio::test]
async fn even_where_signatures_are_optional_the_password_does_not_pass_the_ring() {
    let world = World::new().await;
    world.circle("ada", ["desk"]).await;
    let bare = world.login(&Login { device: None, ..login("ada") }).await.unwrap().access_token;
    let delete = world.link.delete("/v1/me").bearer(&bare).json(&json!({ "password": PASSWORD }));
    assert_eq!(refusal(delete.send::<()>().await), "403 device_not_approved");
    let list: DeviceList = world.link.get("/v1/devices").bearer(&bare).send().await.unwrap();
    let DeviceKeys { signing_key, noise_key } = list.devices[0].keys;
    let device = Some(Device { name: "desk".into(), signing_key, noise_key });
    assert_eq!(
        refusal(world.login(&Login { device, ..login("ada") }).await),
        "403 signature_required"
    );
}

#[tokio::test]
async fn a_stolen_refresh_token_ends_no_stream() {
    let mut world = World::new().await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    world.reload(|s| s.signatures = wavry_master::Signatures::Required);
    world.refresh(&ada).await.unwrap();
    world.refresh(&ada).await.unwrap_err();
    assert_eq!(world.revocations(&relay).await, []);
}
