//! What the two commands come back from by themselves.

use rustix::process::Signal;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::programs::{dial, echoes, fill, quiet_port, tcp_echo, tcp_echoes, udp_echo, udp_source};
use crate::site::Site;
use crate::soon;

#[tokio::test]
async fn the_same_local_ports_work_again_after_the_host_stops_or_is_killed() {
    let (site, port) = (Site::start().await, quiet_port());
    tokio::join!(tcp_echo("127.0.0.1", port), udp_echo("127.0.0.1", port));
    let offer = format!("--udp {port} --tcp {port}");
    let mut host = site.host(&offer).await;
    let mut client = site.connect(&format!("--udp 0:{port} --tcp 0:{port}"));
    let [udp, tcp] = client.ports().await;
    let source = udp_source(udp).await;

    host.stop(Signal::TERM).await;
    client.event("ended").await;
    let mut early = dial(tcp).await;
    client.says("not online").await;
    let host = site.host(&offer).await;
    client.event("connected").await;
    tcp_echoes(&mut early, 100).await;
    echoes(&source, b"after a stop").await;

    drop(host);
    let _host = site.host(&offer).await;
    client.event("connected").await;
    assert!(soon(early.read_u8()).await.is_err());
    tcp_echoes(&mut dial(tcp).await, 100).await;
    echoes(&source, b"after a kill").await;
}

#[tokio::test]
async fn a_full_host_refuses_a_client_until_one_of_its_own_has_vanished() {
    let (site, port) = (Site::start().await, udp_echo("127.0.0.1", 0).await);
    let mut host = site.host(&format!("--udp {port} --max-clients 1")).await;
    let ask = format!("--udp 0:{port}");
    let mut first = site.connect(&ask);
    first.event("connected").await;
    site.connect(&ask).fails_only_with("host_refused").await;
    host.says("--max-clients is 1").await;

    drop(first);
    host.says("not answering").await;
    let mut second = site.connect(&ask);
    let [local] = second.ports().await;
    echoes(&udp_source(local).await, b"hello").await;
    assert!(host.event("ended").await["reason"].as_str().unwrap().contains("silent"));
}

#[tokio::test]
async fn a_guest_who_takes_every_place_does_not_keep_the_owner_out() {
    let (site, port) = (Site::start().await, udp_echo("127.0.0.1", 0).await);
    let mut host = site.host(&format!("--udp {port} --max-clients 2")).await;
    site.guest("bob").await;
    site.client("desk").share("desk", "bob").await.unwrap();
    let bob = site.client("bob");
    let _places = tokio::try_join!(bob.connect("ada/desk"), bob.connect("ada/desk")).unwrap();
    host.event("connected").await;
    host.event("connected").await;
    assert_eq!(bob.connect("ada/desk").await.unwrap_err().code(), Some("host_refused"));
    let mut owner = site.connect(&format!("--udp 0:{port}"));
    let [local] = owner.ports().await;
    echoes(&udp_source(local).await, b"hello").await;
}

#[tokio::test]
async fn a_connection_outlasts_the_master_and_the_relay() {
    let mut site = Site::with(|settings| settings.listen.set_port(quiet_port())).await;
    let echo = tcp_echo("127.0.0.1", 0).await;
    let host = site.host(&format!("--tcp {echo} --relay-only")).await;
    let mut client = site.connect(&format!("--tcp 0:{echo}"));
    let [local] = client.ports().await;
    let mut tcp = dial(local).await;
    tcp_echoes(&mut tcp, 100).await;

    site.stop().await;
    let mut late = site.run("laptop", "host --name late --udp 9 --json");
    let written = fill(&mut tcp).await;
    tcp.shutdown().await.unwrap();
    for host in [&host, &late] {
        host.says("waiting for the master").await;
    }
    site.restart().await;
    assert_eq!(soon(tcp.read_to_end(&mut Vec::new())).await.unwrap(), written);
    late.event("hosting").await;
    host.says("the master is back").await;
    assert_eq!([&host, &late].map(|it| it.times_said("waiting for the master")), [1, 1]);
}

#[tokio::test]
async fn a_lockdown_is_explained_and_waited_out() {
    let site = Site::with(|settings| settings.lease_life_secs = 5).await;
    let (local, _host, client) = site.tunnel("udp", udp_echo("127.0.0.1", 0).await).await;
    site.admin("lockdown", json!({ "enabled": true, "reason": "a drill" })).await;
    site.connect("").fails_only_with("lockdown").await;
    let mut late = site.run("laptop", "host --name late --udp 9 --json");
    assert!(late.says("waiting for the master").await.contains("lock"));
    assert!(client.says("the lease cannot be renewed").await.contains("lock"));

    site.admin("lockdown", json!({ "enabled": false, "reason": "over" })).await;
    client.says("the lease has been renewed").await;
    echoes(&udp_source(local).await, b"hello").await;
    late.event("hosting").await;
}
