//! A server on the host's own network, whose public address the host cannot reach.

use crate::paths::{BOTH, Pair, doctor};
use crate::world::{RANDOMISING, World};

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_host_that_reaches_the_master_by_its_local_address_reaches_the_relay_so_too() {
    let flags = "--listen 10.0.2.2:7443 --advertise 203.0.113.2:7444 --relay-tcp false";
    let world = World::with([RANDOMISING; 2], flags).await;
    let _tunnel = world.tunnel(&format!("{BOTH} --relay-only"), BOTH).await;
    Pair::new(&world).echo(1000);
    assert_eq!(doctor(&world.desk, "relay").await["result"], "ok");
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn when_the_host_cannot_reach_the_relay_each_end_hears_why() {
    let world = World::with([RANDOMISING; 2], "--relay-tcp false").await;
    world.filter("input", "ip saddr 203.0.113.2 meta l4proto udp drop").await;
    let host = world.desk.start("wavry host --name desk --udp 5000");
    host.says("wavry connect").await;
    let mut client = world.laptop.start("wavry connect desk --udp 5000");
    assert!(
        !client.ends().await && client.output().contains("gave up before it reached the relay")
    );
    host.says("may not let its public address be reached from inside").await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_device_that_is_elsewhere_sends_nothing_to_the_relays_local_address() {
    let flags = "--listen 10.0.2.2:7443 --advertise 203.0.113.2:7999 --relay-tcp false";
    let world = World::with([RANDOMISING; 2], flags).await;
    world.filter("prerouting", "ip daddr 10.0.2.2 counter").await;
    let host = world.desk.start("wavry host --name desk --udp 5000");
    host.says("wavry connect").await;
    let mut client = world.laptop.start("wavry connect desk --udp 5000");
    assert!(!client.ends().await && client.output().contains("the relay does not answer"));
    assert_eq!(world.counted().await, 0);
}
