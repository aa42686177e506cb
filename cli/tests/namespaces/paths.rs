//! Which path a tunnel takes, and what it survives.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::Value;

use crate::world::{PATIENCE, PRESERVING, RANDOMISING, Site, World, advised};

const PORT: &str = "127.0.0.1:5000";
pub(crate) const BOTH: &str = "--udp 5000 --tcp 5000";

/// A socket stays in the namespace in which it was made.
pub(crate) fn on<T: Send>(site: &Site, make: impl FnOnce() -> T + Send) -> T {
    let namespace = File::open(site.machine.path()).unwrap();
    let inside = || {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        make()
    };
    std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
}

/// A program at each end of the tunnel's UDP port.
pub(crate) struct Pair {
    near: UdpSocket,
    far: UdpSocket,
}

impl Pair {
    pub(crate) fn new(world: &World) -> Self {
        let near = on(&world.laptop, || UdpSocket::bind("127.0.0.1:0").unwrap());
        let far = on(&world.desk, || UdpSocket::bind(PORT).unwrap());
        for socket in [&near, &far] {
            socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        }
        Self { near, far }
    }

    /// Sends until a datagram of `len` bytes has gone there and back.
    pub(crate) fn echo(&self, len: usize) {
        let sent: Vec<u8> = (0..len).map(|_| fastrand::u8(..)).collect();
        let (began, mut buffer) = (Instant::now(), [0; 2000]);
        while began.elapsed() < PATIENCE {
            self.near.send_to(&sent, PORT).unwrap();
            while let Ok((len, from)) = self.far.recv_from(&mut buffer) {
                self.far.send_to(&buffer[..len], from).unwrap();
            }
            while let Ok(len) = self.near.recv(&mut buffer) {
                if buffer[..len] == sent {
                    return;
                }
            }
        }
        panic!("{len} bytes never came back");
    }
}

/// A TCP connection through the tunnel.
pub(crate) fn stream(world: &World) -> [TcpStream; 2] {
    let listener = on(&world.desk, || TcpListener::bind(PORT).unwrap());
    let near = on(&world.laptop, || TcpStream::connect(PORT).unwrap());
    [near, listener.accept().unwrap().0]
}

pub(crate) fn carries([near, far]: &[TcpStream; 2]) {
    let (sent, mut arrived) = ([fastrand::u8(..); 30_000], [0; 30_000]);
    near.set_read_timeout(Some(PATIENCE)).unwrap();
    (&*far).write_all(&sent).unwrap();
    (&*near).read_exact(&mut arrived).unwrap();
    assert!(sent == arrived);
}

pub(crate) async fn doctor(site: &Site, name: &str) -> Value {
    let mut doctor = site.start("wavry doctor --json");
    doctor.ends().await;
    let report = doctor.output();
    let report = serde_json::Deserializer::from_str(&report).into_iter::<Value>().next();
    let checks = report.unwrap().unwrap()["checks"].take();
    checks.as_array().unwrap().iter().find(|check| check["name"] == name).unwrap().clone()
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn behind_port_preserving_nats_a_tunnel_goes_direct_falls_back_and_can_be_revoked() {
    let world = World::new([PRESERVING; 2]).await;
    let ((mut client, host), pair) = (world.tunnel(BOTH, BOTH).await, Pair::new(&world));
    tokio::join!(client.path_becomes("direct"), host.path_becomes("direct"));
    // The type is the third byte after UDP's eight, and FORWARD is 0x10.
    world.filter("input", "udp dport 7444 @th,80,8 0x10 drop").await;
    pair.echo(1472);
    let stream = stream(&world);
    carries(&stream);

    world.internet.run("nft flush ruleset").await;
    world.filter("forward", "drop").await;
    pair.echo(1472);
    carries(&stream);
    client.path_becomes("relayed").await;
    world.internet.run("nft flush ruleset").await;
    client.path_becomes("direct").await;

    let jti = client.events("connected")[0]["jti"].take();
    world.admin(&format!("leases revoke {}", jti.as_str().unwrap())).await;
    assert!(!client.ends().await && client.output().contains("revoked"));
    host.says("\"ended\"").await;
    assert_eq!(doctor(&world.laptop, "nat").await["kind"], "preserving");
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn behind_randomising_nats_a_tunnel_stays_relayed() {
    let world = World::new([RANDOMISING; 2]).await;
    world.filter("forward", "ip daddr 203.0.113.2 counter").await;
    let ((client, _host), pair) = (world.tunnel(BOTH, BOTH).await, Pair::new(&world));
    // An attempt lasts four seconds.
    while client.events("status").len() < 6 {
        pair.echo(1472);
    }
    assert!(world.counted().await > 0, "nothing was tried");
    assert!(client.events("status").iter().all(|status| status["path"] == "relayed"));
    assert_ne!(doctor(&world.laptop, "nat").await["kind"], "preserving");
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn with_relay_only_on_either_side_no_packet_passes_between_the_homes() {
    let world = World::new([PRESERVING; 2]).await;
    world.filter("prerouting", "ip daddr != 192.0.2.1 counter").await;
    let (pair, only) = (Pair::new(&world), &format!("{BOTH} --relay-only"));
    for (connect, host) in [(&only[..], BOTH), (BOTH, only)] {
        let (mut client, mut host) = world.tunnel(connect, host).await;
        while client.events("status").len() < 2 {
            pair.echo(100);
        }
        for end in [&mut client, &mut host] {
            end.signal(Signal::TERM);
            assert!(end.ends().await);
        }
    }
    assert_eq!(world.counted().await, 0);
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn video_leaves_a_direct_path_whose_policer_cuts_each_frame_short() {
    let world = World::new([PRESERVING; 2]).await;
    // Otherwise a frame would cross the policer as one packet.
    world.laptop.machine.run("ip link set lan gso_max_segs 1").await;
    let ((client, _host), pair) = (world.tunnel(BOTH, BOTH).await, Pair::new(&world));
    let video = async {
        loop {
            (0..20).for_each(|_| _ = pair.near.send_to(&[0; 1100], PORT).unwrap());
            tokio::time::sleep(Duration::from_millis(33)).await;
        }
    };
    let paths = async {
        client.path_becomes("direct").await;
        let policer = "limit rate over 700/second burst 16 packets counter drop";
        world.filter("forward", &format!("ip daddr 203.0.113.2 {policer}")).await;
        let began = Instant::now();
        client.path_becomes("relayed").await;
        println!("relayed within {:.1?}, with {} dropped", began.elapsed(), world.counted().await);
    };
    tokio::select! {
        () = video => {}
        () = paths => {}
    }
}

async fn survives_a_change_of_address(nat: &str, path: &str) {
    let world = World::new([nat; 2]).await;
    let ((client, _host), pair) = (world.tunnel(BOTH, BOTH).await, Pair::new(&world));
    let stream = stream(&world);
    for (site, cable, subnet) in
        [(&world.laptop, "laptop", "198.51.100"), (&world.desk, "desk", "203.0.113")]
    {
        client.path_becomes(path).await;
        site.router.run(&format!("ip address del {subnet}.2/24 dev {cable}")).await;
        site.router.run(&format!("ip address add {subnet}.77/24 dev {cable}")).await;
        site.router.run(&format!("ip route add default via {subnet}.1")).await;
        pair.echo(1000);
        carries(&stream);
    }
    client.path_becomes(path).await;
    assert_eq!(client.events("connected").len(), 1);
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_change_of_address_at_either_end_is_survived_on_either_path() {
    survives_a_change_of_address(PRESERVING, "direct").await;
    survives_a_change_of_address(RANDOMISING, "relayed").await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_link_that_shrinks_to_1280_bytes_and_says_nothing_still_carries_1472() {
    for (nat, path, overhead) in [(PRESERVING, "direct", 25), (RANDOMISING, "relayed", 61)] {
        let world = World::new([nat; 2]).await;
        let ((client, _host), pair) = (world.tunnel(BOTH, BOTH).await, Pair::new(&world));
        let stream = stream(&world);
        client.status(|it| it["path"] == path && it["max_unsplit"] == 1472 - overhead).await;
        world.internet.run("ip link set desk mtu 1280").await;
        world.desk.router.run("ip link set desk mtu 1280").await;
        world.filter("output", "meta l4proto icmp drop").await;
        world.filter("postrouting", "ip frag-off & 0x3fff != 0 drop").await;
        // The first size fitted in one packet until now.
        [1400, 1472].into_iter().for_each(|len| pair.echo(len));
        carries(&stream);
        client.status(|it| it["path"] == path && it["max_unsplit"] == 1252 - overhead).await;
        assert_eq!(doctor(&world.desk, "mtu").await["bytes"], 1252);
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_keyframe_sent_back_to_back_arrives_whole() {
    let world = World::new([RANDOMISING; 2]).await;
    let (_tunnel, pair) = (world.tunnel(BOTH, BOTH).await, Pair::new(&world));
    pair.echo(10);
    socket2::SockRef::from(&pair.far).set_recv_buffer_size(1 << 20).unwrap();
    pair.far.set_read_timeout(Some(PATIENCE)).unwrap();
    (0..170).for_each(|n| _ = pair.near.send_to(&[n; 1200], PORT).unwrap());
    let (mut arrived, mut buffer) = (std::collections::BTreeSet::new(), [0; 1200]);
    while arrived.len() < 170 {
        if pair.far.recv(&mut buffer).unwrap() == 1200 {
            arrived.insert(buffer[0]);
        }
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_laptop_that_sleeps_comes_back_to_its_streams_and_its_direct_path() {
    let world = World::new([PRESERVING; 2]).await;
    let ((client, host), pair) = (world.tunnel(BOTH, BOTH).await, Pair::new(&world));
    let stream = stream(&world);
    host.path_becomes("direct").await;
    client.signal(Signal::STOP);
    host.path_becomes("relayed").await;
    client.signal(Signal::CONT);
    pair.echo(1000);
    carries(&stream);
    host.path_becomes("direct").await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn blocked_udp_is_named_by_connect_and_by_the_doctor() {
    let world = World::with([PRESERVING; 2], "--relay-tcp false").await;
    world.filter("input", "ip saddr 198.51.100.2 meta l4proto udp drop").await;
    let host = world.desk.start("wavry host --json --name desk --udp 5000");
    host.says("\"hosting\"").await;
    let mut client = world.laptop.start("wavry connect desk --udp 5000");
    let (succeeded, relay) = tokio::join!(client.ends(), doctor(&world.laptop, "relay"));
    assert!(!succeeded && client.output().contains("UDP"));
    assert_eq!(relay["result"], "failed");
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_newcomer_who_pastes_what_each_command_prints_has_a_tunnel_after_seven() {
    // That is `up`, `register`, `login` twice and `device approve`.
    let world = World::new([PRESERVING; 2]).await;
    let host = world.desk.start(advised(&world.advice));
    host.says("wavry connect").await;
    let client = world.laptop.start(advised(&host.output()));
    client.says("connected").await;
    let listener = on(&world.desk, || TcpListener::bind("127.0.0.1:22").unwrap());
    client.says("127.0.0.1:10022 -> 22").await;
    let near = on(&world.laptop, || TcpStream::connect("127.0.0.1:10022").unwrap());
    carries(&[near, listener.accept().unwrap().0]);
}
