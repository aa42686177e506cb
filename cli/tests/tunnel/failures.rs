//! What ends the two commands, each with one sentence.

use rustix::process::Signal;
use serde_json::json;
use tokio::net::{TcpListener, UdpSocket};

use crate::site::Site;
use crate::{soon, until};

#[tokio::test]
async fn a_first_attempt_that_fails_says_why_and_what_to_do() {
    let site = Site::start().await;
    site.connect("").fails_only_with("unknown_host").await;

    // The port is looked at first: there is still no such host.
    let udp = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for (flag, taken) in [("udp", udp.local_addr()), ("tcp", tcp.local_addr())] {
        let port = taken.unwrap().port();
        let mut client = site.connect(&format!("--{flag} {port}:9"));
        client.fails_only_with(&format!("port {port} is taken")).await;
    }
    site.connect("--udp 0:1-5000").fails_only_with("more than 4096 ports").await;

    let mut host = site.host("--udp 7-9 --tcp 22").await;
    let mut client = site.connect("--udp 0:9-11 --tcp 0:22");
    client.fails_only_with("desk does not offer UDP 10-11; it offers UDP 7-9, TCP 22").await;
    site.run("laptop", "host --name desk --udp 9").fails_only_with("host_name_taken").await;

    host.stop(Signal::INT).await;
    let laptop = site.client("laptop");
    until(async || laptop.connect("desk").await.unwrap_err().code() == Some("host_offline")).await;
    site.connect("").fails_only_with("host_offline").await;
    site.run("stranger", "connect desk").fails_only_with("wavry login").await;
}

#[tokio::test]
async fn a_revocation_ends_the_client_and_not_the_host() {
    let site = Site::start().await;
    let mut host = site.host("--udp 9").await;
    let mut client = site.connect("--udp 0:9");
    let jti = client.event("connected").await["jti"].as_str().unwrap().to_owned();
    site.admin(&format!("leases/{jti}/revoke"), json!({})).await;
    client.fails_with("revoked").await;
    for process in [&mut client, &mut host] {
        assert!(process.event("ended").await["reason"].as_str().unwrap().contains("revoked"));
    }
    site.connect("--udp 0:9").event("connected").await;
}

#[tokio::test]
async fn a_ban_ends_both_commands() {
    let site = Site::start().await;
    let (_, mut host, mut client) = site.tunnel("udp", 9).await;
    let ban = json!({ "target_type": "user", "target_id": site.user, "reason": "spam" });
    site.admin("bans", ban).await;
    client.fails_with("banned").await;
    host.fails_with("banned").await;
    site.connect("").fails_only_with("banned").await;
}

#[tokio::test]
async fn an_ended_login_ends_both_commands() {
    let site = Site::with(|settings| settings.lease_life_secs = 5).await;
    let (_, mut host, mut client) = site.tunnel("udp", 9).await;
    for (device, process) in [("laptop", &mut client), ("desk", &mut host)] {
        // The saved login stays, as it does when it runs out or is ended from elsewhere.
        site.client(device).call::<()>(|link| link.post("/v1/auth/logout")).await.unwrap();
        process.fails_with("wavry login").await;
    }
    site.connect("").fails_only_with("wavry login").await;
}

#[tokio::test]
async fn a_host_that_is_some_other_program_is_named_as_such() {
    let site = Site::start().await;
    let mut listener = site.client("desk").host("desk").await.unwrap();
    let mut client = site.connect("");
    let connection = soon(listener.accept()).await.unwrap();
    drop(soon(connection.accept_stream()).await.unwrap());
    client.fails_only_with("did not list its ports; check that it is `wavry host`").await;
}

#[tokio::test]
async fn a_host_says_why_a_session_that_it_consented_to_did_not_open() {
    let site = Site::start().await;
    let host = site.host("--udp 9").await;
    let key = wavry_protocol::NoiseSecret::generate().public_key();
    site.client("laptop").request_lease("desk", key).await.unwrap();
    let line = host.says("no session, as the other device").await;
    assert!(line.contains("; "), "{line}");
}

#[tokio::test]
async fn a_host_that_another_program_has_replaced_says_so() {
    let site = Site::start().await;
    let mut old = site.host("--udp 9").await;
    let _new = site.host("--udp 7").await;
    old.fails_with("host_replaced").await;
    site.connect("--udp 0:7").event("connected").await;
}
