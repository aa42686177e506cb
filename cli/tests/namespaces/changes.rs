//! An idle host whose network changes under it.

use std::time::Instant;

use rustix::process::Signal;

use crate::device::{Device, sockets};
use crate::world::{PRESERVING, Site, World};

const TO_MASTER: &str = "-t state established dport = 7443";

/// The local ends of the connections that `ss` has listed.
fn local_ends(listed: &str) -> impl Iterator<Item = &str> {
    listed.lines().map(|line| line.split_whitespace().nth(2).unwrap())
}

/// Gives the machine a second link to its router, with no default route yet.
async fn plug_in_cable(site: &Site) {
    let peer = format!("peer name cable netns {}", site.machine.path());
    site.router.run(&format!("ip link add cable type veth {peer}")).await;
    for (side, host) in [(&site.router, 1), (&site.machine, 2)] {
        side.run(&format!("ip address add 10.0.3.{host}/24 dev cable")).await;
        side.run("ip link set cable up").await;
    }
}

/// Runs `change` on an idle host's machine, and sees that the host comes back by itself.
///
/// If `is_cut`, what it had open goes dead without a word, and the master still holds it.
async fn host_returns_after(is_cut: bool, change: &[&str]) {
    let world = World::new([PRESERVING; 2]).await;
    let World { laptop, desk, .. } = &world;
    plug_in_cable(desk).await;
    // Its IPv6 addresses would be announced as they settle.
    desk.machine.run("sysctl -w net.ipv6.conf.all.disable_ipv6=1").await;
    let host = Device::new(&desk.machine, &desk.home, "", "127.0.0.1").host("").await;
    let old = desk.machine.run(&format!("ss -Hn {TO_MASTER}")).await;
    for end in local_ends(&old).filter(|_| is_cut) {
        let port = end.rsplit(':').next().unwrap();
        world.filter("input", &format!("tcp sport {port} drop")).await;
        world.filter("output", &format!("tcp dport {port} drop")).await;
    }
    let began = Instant::now();
    for line in change {
        desk.machine.run(line).await;
    }
    sockets(&desk.machine, TO_MASTER, |now| local_ends(now).any(|end| !old.contains(end))).await;
    let back = began.elapsed();
    let client = laptop.start("wavry connect desk --json --tcp 5201");
    client.says("\"connected\"").await;
    println!("{change:?}: back after {back:.2?}, with a client after {:.2?}", began.elapsed());
    host.says("\"connected\"").await;
    let said = host.output();
    assert!(!said.contains("copied") && !said.contains("took the name"), "{said}");
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_host_that_goes_from_wifi_to_a_cable_takes_its_name_back() {
    host_returns_after(true, &["ip link set lan down", "ip route add default via 10.0.3.1"]).await;
}

/// The old socket would go on answering pings, so only the system's word can move the host.
#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_host_follows_its_route_to_the_master_though_the_old_one_works() {
    host_returns_after(false, &["ip route add 192.0.2.1/32 via 10.0.3.1"]).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_host_that_keeps_its_address_on_another_network_comes_back() {
    host_returns_after(true, &["ip route del default", "ip route add default via 10.0.2.1"]).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_host_whose_socket_dies_with_no_word_from_the_system_comes_back() {
    host_returns_after(true, &[]).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_request_on_a_route_that_is_gone_fails_and_one_still_connecting_takes_the_new_route() {
    let world = World::new([PRESERVING; 2]).await;
    let World { desk, .. } = &world;
    plug_in_cable(desk).await;
    world.up.signal(Signal::STOP);
    let mut request = desk.start("wavry hosts");
    sockets(&desk.machine, TO_MASTER, |listed| !listed.is_empty()).await;
    desk.machine.run("ip route replace default via 10.0.3.1").await;
    assert!(!request.ends().await && request.output().contains("network has changed"));
    world.up.signal(Signal::CONT);

    desk.router.run("sysctl -w net.ipv4.conf.cable.forwarding=0").await;
    desk.router.run("ip route add blackhole 10.0.3.2/32").await;
    let mut request = desk.start("wavry hosts");
    sockets(&desk.machine, "-t state syn-sent", |listed| !listed.is_empty()).await;
    desk.machine.run("ip route replace default via 10.0.2.1").await;
    assert!(request.ends().await);
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_request_that_a_change_has_cut_off_fails_though_its_route_looks_the_same() {
    let world = World::new([PRESERVING; 2]).await;
    let World { laptop, desk, .. } = &world;
    // The request for a lease waits for a consent that never comes.
    let host = Device::new(&desk.machine, &desk.home, "", "127.0.0.1").host("").await;
    host.signal(Signal::STOP);
    let client = laptop.start("wavry connect desk --tcp 5201");
    sockets(&desk.machine, TO_MASTER, |listed| listed.lines().any(|it| !it.starts_with('0'))).await;
    world.filter("output", "ip daddr 198.51.100.2 drop").await;
    let began = Instant::now();
    laptop.machine.run("ip route add 10.9.0.0/24 via 10.0.1.1").await;
    // Its own time limit would say "operation timed out".
    client.says("Connection timed out").await;
    println!("failed after {:.2?}", began.elapsed());
}
