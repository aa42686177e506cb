//! A master with dead addresses, and a network with no IPv4.

use std::fs;

use crate::device::{Device, sockets};
use crate::world::{PRESERVING, Process, Site, World};

const NAME: &str = "master.example";
/// Of a length at which an IPv4 address straddles the reserved byte.
const PREFIX: &str = "2001:db8:64::/48";
const ROUTER: &str = "2001:db8:1::1";

async fn add_ipv6(site: &Site) {
    site.router.run(&format!("ip address add {ROUTER}/64 dev lan nodad")).await;
    site.machine.run("ip address add 2001:db8:1::2/64 dev lan nodad").await;
    site.machine.run(&format!("ip route add default via {ROUTER}")).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_host_comes_online_though_most_of_the_masters_addresses_are_silent() {
    let world = World::new([PRESERVING; 2]).await;
    let World { desk, .. } = &world;
    add_ipv6(desk).await;
    for line in [
        "nft add table inet faults",
        "nft add chain inet faults early { type filter hook prerouting priority 0 ; }",
        "nft add rule inet faults early ip6 daddr 2001:db8:dead::/48 counter drop",
        "nft add rule inet faults early ip daddr 192.0.2.2/31 counter drop",
    ] {
        desk.router.run(line).await;
    }
    let addresses = ["2001:db8:dead::1", "2001:db8:dead::2", "192.0.2.2", "192.0.2.3", "192.0.2.1"];
    let hosts = addresses.map(|address| format!("{address} {NAME}\n")).concat();
    let device = Device::new(&desk.machine, &desk.home, &hosts, "127.0.0.1");
    device.log_in("", &world, NAME).await;
    let _host = device.host("").await;
    let rules = desk.router.run("nft list table inet faults").await;
    assert!(!rules.contains("packets 0 "), "a dead address was not tried: {rules}");
}

/// Takes IPv4 from the site's machine, and gives its router NAT64 and DNS64.
async fn leave_only_ipv6(site: &Site) -> [Process; 2] {
    add_ipv6(site).await;
    site.machine.run("ip -4 address flush dev lan").await;
    let folder = site.home.join("router");
    let router = Device::new(&site.router, &folder, "", "127.0.0.1");
    let tayga = format!(
        "tun-device nat64\nipv4-addr 10.64.0.1\nprefix {PREFIX}\ndynamic-pool 10.64.0.0/24\n"
    );
    let unbound = format!(
        "server:\n interface: {ROUTER}\n access-control: ::/0 allow\n username: \"\"\n chroot: \"\"\n \
         directory: \"{}\"\n pidfile: \"\"\n use-syslog: no\n module-config: \"dns64 iterator\"\n \
         dns64-prefix: {PREFIX}\n\
         auth-zone:\n name: \".\"\n zonefile: \"zone\"\n for-downstream: no\n",
        folder.display()
    );
    let zone = format!(
        ". 60 IN SOA . . 1 60 60 60 60\nipv4only.arpa. 60 IN A 192.0.0.170\n\
         ipv4only.arpa. 60 IN A 192.0.0.171\n{NAME}. 60 IN A 192.0.2.1\n"
    );
    for (name, text) in [("tayga.conf", tayga), ("unbound.conf", unbound), ("zone", zone)] {
        fs::write(folder.join(name), text).unwrap();
    }
    for line in [
        "sysctl -w net.ipv6.conf.all.forwarding=1",
        "ip tuntap add nat64 mode tun",
        "ip link set nat64 up",
        "ip route add 10.64.0.0/24 dev nat64",
        &format!("ip route add {PREFIX} dev nat64"),
    ] {
        site.router.run(line).await;
    }
    let daemons =
        ["tayga -d -c tayga.conf", "unbound -d -c unbound.conf"].map(|it| router.start(it));
    sockets(&site.router, "-lu", |listed| listed.contains(":53")).await;
    daemons
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, tayga, unbound and iperf3"]
async fn with_only_ipv6_a_master_and_relay_known_by_ipv4_addresses_carry_a_stream() {
    let world = World::new([PRESERVING; 2]).await;
    let World { laptop, desk, .. } = &world;
    let _daemons = leave_only_ipv6(laptop).await;
    let device = Device::new(&laptop.machine, &laptop.home, "", ROUTER);
    let _host = Device::new(&desk.machine, &desk.home, "", "127.0.0.1").host("").await;
    let _server = desk.start("iperf3 -s -1 -B 127.0.0.1");
    let client = device.start("wavry connect desk --json --relay-only --tcp 5201");
    tokio::join!(client.says("\"connected\""), desk.listens("t5201"), laptop.listens("t5201"));
    laptop.run("iperf3 -c 127.0.0.1 -n 1M").await;

    let checks = device.doctor("").await;
    assert_eq!(checks["nat64"]["prefix"], PREFIX, "{checks}");
    assert_eq!(checks["relay"]["transport"], "udp", "{checks}");
    device.log_in("", &world, NAME).await;
}
