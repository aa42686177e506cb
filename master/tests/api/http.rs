//! What holds for every connection, whatever it asks for.

use std::time::Duration;

use reqwest::Method;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use wavry_protocol::api::Problem;

use crate::world::*;

async fn problem(request: reqwest::RequestBuilder) -> String {
    let response = request.send().await.unwrap();
    assert_eq!(response.headers()["content-type"], "application/problem+json");
    let status = response.status();
    let problem: Problem = response.json().await.unwrap();
    assert_eq!(status, problem.status);
    format!("{} {}", problem.status, problem.code)
}

/// Sends `bytes`, and returns all that comes back before the master hangs up.
async fn exchange(world: &World, bytes: &[u8]) -> String {
    let mut stream = TcpStream::connect(world.master.local_addr()).await.unwrap();
    // Either may meet a reset, which is one way of hanging up.
    let _ = stream.write_all(bytes).await;
    let mut answer = Vec::new();
    let _ = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut answer)).await.unwrap();
    String::from_utf8(answer).unwrap()
}

#[tokio::test]
async fn a_wrong_path_or_method_gets_a_problem_document() {
    let world = World::new().await;
    let token = world.user("ada").await.access_token;
    for (method, path, expected) in [
        (Method::GET, "/v1/nothing", "404 not_found"),
        (Method::PUT, "/v1/me", "405 method_not_allowed"),
        (Method::POST, "/v1/leases/%ff/renew", "404 unknown_lease"),
        (Method::GET, "/v1/ws", "400 websocket_required"),
    ] {
        let request = browser().request(method, world.url(path)).bearer_auth(token.expose());
        assert_eq!(problem(request).await, expected);
    }
}

#[tokio::test]
async fn guessing_tokens_is_limited_without_hindering_their_holders() {
    let world = World::with(|s| s.limits.unauthenticated_per_minute = 1).await;
    let mut ada = world.user("ada").await;
    assert_eq!(refusal(world.me(&"guess".into()).await), "401 invalid_token");
    assert_eq!(refusal(world.me(&"guess".into()).await), "429 rate_limited");
    let guess = world.link.post("/v1/admin/invites").bearer(&"guess".into()).send::<Value>().await;
    assert_eq!(refusal(guess), "429 rate_limited");
    world.me(&ada.access_token).await.unwrap();
    world.relays("").await.unwrap();
    ada.refresh_token = "guess.guess".into();
    assert_eq!(refusal(world.refresh(&ada).await), "429 rate_limited");
}

#[tokio::test]
async fn forwarded_for_headers_count_only_from_a_trusted_proxy() {
    for header in ["x-forwarded-for", "x-real-ip"] {
        for (proxy, second) in
            [("10.0.0.0/8", "429 rate_limited"), ("127.0.0.0/8", "404 not_found")]
        {
            let world = World::with(|s| {
                s.trusted_proxies = vec![proxy.parse().unwrap()];
                s.limits.unauthenticated_per_minute = 1;
            })
            .await;
            let from = |address| problem(browser().get(world.url("/x")).header(header, address));
            assert_eq!(from("192.0.2.1").await, "404 not_found");
            assert_eq!(from("192.0.2.2").await, second);
        }
    }
}

#[tokio::test]
async fn a_login_cannot_choose_its_own_address() {
    let world = World::with(|s| s.limits.auth_per_minute = 1).await;
    let from = |address| {
        let request = browser().post(world.url("/v1/auth/login")).json(&login("ada"));
        problem(request.header("x-forwarded-for", address).header("x-real-ip", address))
    };
    assert_eq!(from("192.0.2.1").await, "401 invalid_credentials");
    assert_eq!(from("192.0.2.2").await, "429 rate_limited");
}

#[tokio::test]
async fn a_slow_or_oversize_request_is_cut_off() {
    let mut world = World::new().await;
    let padding = "x".repeat(64 << 10);
    let long = format!("GET /openapi.json HTTP/1.1\r\nConnection: close\r\nX: {padding}\r\n\r\n");
    assert!(!exchange(&world, long.as_bytes()).await.contains("200 OK"));

    world.reload(|s| s.read_timeout_secs = 1);
    let started = std::time::Instant::now();
    exchange(&world, b"GET /v1/me HTTP/1.1\r\nHost").await;
    assert!(started.elapsed() >= Duration::from_secs(1));
    let head =
        "POST /v1/auth/login HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 9";
    let stalled = format!("{head}\r\n\r\n{{");
    until(true, async || exchange(&world, stalled.as_bytes()).await.contains("request_timeout"))
        .await;
}

#[tokio::test]
async fn an_open_websocket_counts_against_the_limit_on_connections() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let mut world = world.restart().await;
    world.reload(|s| s.max_connections = 1);
    let socket = world.host(&ada, "desk").await;
    let request = b"GET /openapi.json HTTP/1.1\r\nConnection: close\r\n\r\n";
    assert_eq!(exchange(&world, request).await, "");
    drop(socket);
    until(true, async || exchange(&world, request).await.contains("200 OK")).await;
}

#[tokio::test]
async fn slow_requests_and_sockets_cannot_keep_a_newcomer_out() {
    let mut world = World::new().await;
    let ada = world.user("ada").await;
    world.reload(|s| (s.max_connections, s.read_timeout_secs) = (10, 120));
    let mut sockets = Vec::new();
    for _ in 0..9 {
        sockets.push(world.socket(&ada).await);
    }
    assert_eq!(refusal(world.link.socket("/v1/ws", &ada.access_token).await), "503 busy");
    let mut slow = TcpStream::connect(world.master.local_addr()).await.unwrap();
    slow.write_all(b"GET /v1/me HTTP/1.1\r\n").await.unwrap();

    let request = b"GET /openapi.json HTTP/1.1\r\nConnection: close\r\n\r\n";
    assert!(exchange(&world, request).await.contains("200 OK"));
    let end = tokio::time::timeout(PATIENCE, slow.read(&mut [0])).await.unwrap();
    assert_eq!(end.unwrap_or(0), 0);
    assert_eq!(claim(&mut sockets[0], "desk").await, Ok(()));
}

#[tokio::test]
async fn a_body_with_its_fields_in_an_array_is_refused() {
    let world = World::new().await;
    let refresh = |body| world.link.post("/v1/auth/refresh").json(&body).send::<()>();
    assert_eq!(refusal(refresh(serde_json::json!(["token"])).await), "400 invalid_json");
    let as_object = serde_json::json!({ "refresh_token": "token" });
    assert_eq!(refusal(refresh(as_object).await), "401 invalid_refresh_token");
}
