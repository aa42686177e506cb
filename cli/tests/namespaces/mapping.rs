//! `--map-ports`, with miniupnpd as the router, and with routers that misbehave.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use wavry_client::{Client, Options};

use crate::network::Namespace;
use crate::world::{PATIENCE, PRESERVING, Process, RANDOMISING, Site, World, wait_for};

const PLAIN: &str = "--udp 5000";
const MAPPED: &str = "--udp 5000 --map-ports";

/// One of the two homes, and its router.
struct Home<'a> {
    site: &'a Site,
    cable: &'static str,
    /// The first three numbers of the router's public address. miniupnpd takes none that is kept
    /// for documentation, and has no option to. The namespaces have no way out.
    public: &'static str,
}

impl<'a> Home<'a> {
    fn laptop(world: &'a World) -> Self {
        Self { site: &world.laptop, cable: "laptop", public: "198.51.101" }
    }

    fn desk(world: &'a World) -> Self {
        Self { site: &world.desk, cable: "desk", public: "203.0.114" }
    }

    /// Renumbers the router, and gives it the chains that miniupnpd fills.
    async fn prepare(self, world: &World) -> Self {
        let Self { site, cable, public } = self;
        world.internet.run(&format!("ip address add {public}.1/24 dev {cable}")).await;
        for line in [
            &format!("ip -4 address flush dev {cable}"),
            &format!("ip address add {public}.2/24 dev {cable}"),
            &format!("ip route add default via {public}.1"),
            "nft add table inet upnp",
            "nft add chain inet upnp passed",
            "nft add chain inet upnp mapped { type nat hook prerouting priority -100 ; }",
            "nft add chain inet upnp leaving",
            "nft add chain inet upnp asked { type filter hook input priority 0 ; }",
        ] {
            site.router.run(line).await;
        }
        self
    }

    async fn miniupnpd(&self, settings: &str) -> Process {
        let Self { site, cable, .. } = self;
        let settings = format!(
            "ext_ifname={cable}\nlistening_ip=lan\nipv6_disable=yes\nsecure_mode=yes\n\
             uuid=00000000-0000-4000-8000-000000000001\nupnp_table_name=upnp\n\
             upnp_nat_table_name=upnp\nupnp_forward_chain=passed\nupnp_nat_chain=mapped\n\
             upnp_nat_postrouting_chain=leaving\n{}\n",
            settings.replace(", ", "\n")
        );
        fs::write(site.home.join("miniupnpd.conf"), &settings).unwrap();
        let mut command = site.router.command("miniupnpd");
        command.args(["-d", "-f", "miniupnpd.conf", "-P", "miniupnpd.pid"]).current_dir(&site.home);
        let daemon = Process::start(&mut command, &site.home);
        let speaks_pcp = settings.contains("enable_natpmp=yes");
        daemon.says(if speaks_pcp { "Listening for NAT-PMP" } else { "HTTP listening" }).await;
        daemon
    }

    /// Sets the one rule for what the router itself is sent from the home's network.
    async fn filter(&self, rule: &str) {
        self.site.router.run("nft flush chain inet upnp asked").await;
        self.site.router.run(&format!("nft add rule inet upnp asked iifname lan {rule}")).await;
    }

    async fn mappings(&self) -> usize {
        self.site.router.run("nft list chain inet upnp mapped").await.matches("dnat").count()
    }

    async fn mappings_become(&self, count: usize) {
        let began = Instant::now();
        while self.mappings().await != count {
            assert!(began.elapsed() < PATIENCE, "there never were {count} mappings");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

fn inside<T: Send>(namespace: &Namespace, make: impl FnOnce() -> T + Send) -> T {
    let namespace = File::open(namespace.path()).unwrap();
    let enter = || {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        make()
    };
    std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
}

async fn stop(process: &mut Process, signal: Signal) {
    process.signal(signal);
    assert!(process.ends().await);
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and miniupnpd"]
async fn each_protocol_takes_a_tunnel_direct_between_randomising_nats_and_leaves_nothing() {
    let world = World::new([RANDOMISING; 2]).await;
    let home = Home::desk(&world).prepare(&world).await;
    // One setting turns on both PCP and NAT-PMP, which differ in their first byte.
    let (pcp, upnp) = ("enable_natpmp=yes, enable_upnp=no", "enable_natpmp=no, enable_upnp=yes");
    for (method, settings, version, signal) in [
        ("PCP", pcp, 0, Signal::TERM),
        ("NAT-PMP", pcp, 2, Signal::INT),
        ("UPnP", upnp, 0, Signal::TERM),
        ("UPnP", &format!("{upnp}, force_igd_desc_v1=yes"), 0, Signal::INT),
    ] {
        home.filter(&format!("udp dport 5351 @th,64,8 {version} drop")).await;
        let mut router = home.miniupnpd(settings).await;
        let ((mut client, mut host), began) = (world.tunnel(PLAIN, MAPPED).await, Instant::now());
        tokio::join!(client.path_becomes("direct"), host.path_becomes("direct"));
        eprintln!("{method}: direct within {:?}", began.elapsed());
        host.says(&format!("forwards a port to this session, by {method}")).await;
        assert_eq!(home.mappings().await, 1);
        stop(&mut host, signal).await;
        assert_eq!(home.mappings().await, 0, "{method}");
        assert_eq!(host.output().matches("the router").count(), 1);
        stop(&mut client, signal).await;
        stop(&mut router, Signal::TERM).await;
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and miniupnpd"]
async fn a_clients_mapping_is_renewed_and_goes_with_its_session_however_that_ends() {
    let world = World::new([RANDOMISING, PRESERVING]).await;
    let home = Home::laptop(&world).prepare(&world).await;
    let router = home.miniupnpd("enable_natpmp=yes, min_lifetime=2, max_lifetime=4").await;
    let (mut client, mut host) = world.tunnel(MAPPED, PLAIN).await;
    client.path_becomes("direct").await;
    let asked = || router.output().matches("PCP request received").count();
    wait_for("two renewals", || (asked() >= 3).then_some(())).await;
    assert_eq!((home.mappings().await, client.output().matches("the router").count()), (1, 1));
    stop(&mut client, Signal::INT).await;
    assert_eq!(home.mappings().await, 0);

    // From here on a mapping outlives the test's patience, unless it is given back.
    drop(router);
    let _router = home.miniupnpd("enable_natpmp=yes, enable_upnp=no").await;
    let mut client = world.laptop.start(&format!("wavry connect desk --json {MAPPED}"));
    client.says("\"connected\"").await;
    home.mappings_become(1).await;
    stop(&mut host, Signal::TERM).await;
    home.mappings_become(0).await;
    let _host = world.desk.start(&format!("wavry host --name desk {PLAIN}"));
    home.mappings_become(1).await;
    let jti = wait_for("a second session", || client.events("connected").get(1).cloned()).await;
    world.admin(&format!("leases revoke {}", jti["jti"].as_str().unwrap())).await;
    assert!(!client.ends().await);
    assert_eq!(home.mappings().await, 0);
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and miniupnpd"]
async fn a_mapping_follows_its_session_to_a_new_socket() {
    let world = World::new([RANDOMISING; 2]).await;
    let home = Home::laptop(&world).prepare(&world).await;
    let _router = home.miniupnpd("enable_natpmp=no").await;
    let host = world.desk.start(&format!("wavry host --name desk {PLAIN}"));
    host.says("wavry connect").await;
    let program = async {
        let mut options = Options::default();
        options.map_ports = true;
        let client = Client::open(wavry_client::Home::at(&world.laptop.home)).unwrap();
        let connection = client.with_options(options).connect("desk").await.unwrap();
        let mut last = None;
        for _ in 0..2 {
            let address = || connection.port_mapping().map(|outcome| outcome.unwrap().address);
            last = Some(wait_for("a mapping", || address().filter(|&it| Some(it) != last)).await);
            wait_for("a direct path", || connection.stats().direct.then_some(())).await;
            assert_eq!(home.mappings().await, 1);
            connection.rebind().unwrap();
        }
        connection.close().await;
        assert_eq!(home.mappings().await, 0);
    };
    // A runtime's threads are in the namespace of the one that made it.
    inside(&world.laptop.machine, || tokio::runtime::Runtime::new().unwrap().block_on(program));
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and miniupnpd"]
async fn the_router_is_asked_only_with_the_flag_and_its_silence_is_told() {
    let world = World::new([RANDOMISING; 2]).await;
    let home = Home::desk(&world).prepare(&world).await;
    let mut router = home.miniupnpd("enable_natpmp=yes").await;
    home.filter("meta nfproto ipv4 meta l4proto { tcp, udp } counter").await;
    let is_unasked = async || {
        world.desk.router.run("nft list chain inet upnp asked").await.contains("packets 0 ")
    };
    for flags in [PLAIN, &format!("{MAPPED} --relay-only")] {
        let (mut client, mut host) = world.tunnel(PLAIN, flags).await;
        wait_for("two statuses", || (host.events("status").len() >= 2).then_some(())).await;
        stop(&mut client, Signal::TERM).await;
        stop(&mut host, Signal::TERM).await;
        assert!(is_unasked().await && !host.output().contains("router"));
    }
    let (mut client, host) = world.tunnel(PLAIN, MAPPED).await;
    host.says("forwards a port").await;
    assert!(!is_unasked().await);
    stop(&mut client, Signal::TERM).await;
    home.mappings_become(0).await;
    stop(&mut router, Signal::TERM).await;
    let _client = world.laptop.start("wavry connect desk");
    host.says("the router does not answer PCP, NAT-PMP or UPnP").await;
}

/// Answers each datagram on a thread, until none has come for a while.
fn answer(socket: UdpSocket, reply: impl Fn(&[u8]) -> Vec<u8> + Send + 'static) {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 1500];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let _ = socket.send_to(&reply(&buffer[..len]), from);
        }
    });
}

fn located(url: &str) -> Vec<u8> {
    let kind = "urn:schemas-upnp-org:device:InternetGatewayDevice:1";
    format!("HTTP/1.1 200 OK\r\nST: {kind}\r\nLOCATION: {url}\r\n\r\n").into()
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn only_the_gateway_is_believed_and_only_about_itself_and_a_public_address() {
    let world = World::new([RANDOMISING; 2]).await;
    let router = &world.desk.router;
    // The router's second address stands for another machine of the home.
    router.run("ip address add 10.0.2.9/24 dev lan").await;
    let udp = |address: &str| inside(router, || UdpSocket::bind(address).unwrap());
    let tcp = |address: &str| inside(router, || TcpListener::bind(address).unwrap());
    let bait = tcp("0.0.0.0:8000");
    bait.set_nonblocking(true).unwrap();
    let host = world.desk.start(&format!("wavry host --name desk {MAPPED}"));
    host.says("wavry connect").await;
    let session_hears = async |words: &str| {
        let (seen, mut client) = (host.output().len(), world.laptop.start("wavry connect desk"));
        wait_for(words, || host.output()[seen..].contains(words).then_some(())).await;
        stop(&mut client, Signal::TERM).await;
        assert_eq!(bait.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    };

    // A neighbour answers the search, and names a page on the gateway.
    let (group, neighbour) = (udp("239.255.255.250:1900"), udp("10.0.2.9:1900"));
    group
        .join_multicast_v4(&Ipv4Addr::new(239, 255, 255, 250), &Ipv4Addr::new(10, 0, 2, 1))
        .unwrap();
    group.set_read_timeout(Some(PATIENCE)).unwrap();
    let forging = std::thread::spawn(move || {
        let (_, from) = group.recv_from(&mut [0; 1500]).unwrap();
        neighbour.send_to(&located("http://10.0.2.1:8000/"), from).unwrap();
    });
    session_hears("the router does not answer").await;
    forging.join().unwrap();

    // The gateway names a description elsewhere, and then one whose service is elsewhere.
    let (pages, location) = (tcp("10.0.2.1:8001"), Arc::new(Mutex::new("")));
    let named = location.clone();
    answer(udp("10.0.2.1:1900"), move |_| located(&named.lock().unwrap()));
    std::thread::spawn(move || {
        let page = "HTTP/1.0 200 OK\r\n\r\n<root><service><controlURL>http://10.0.2.9:8000/</controlURL>\
            <serviceType>urn:schemas-upnp-org:service:WANIPConnection:1</serviceType></service></root>";
        let (mut tcp, _) = pages.accept().unwrap();
        assert!(tcp.read(&mut [0; 1500]).unwrap() > 0);
        tcp.write_all(page.as_bytes()).unwrap();
    });
    for url in ["http://10.0.2.9:8000/", "http://10.0.2.1:8001/"] {
        *location.lock().unwrap() = url;
        session_hears("it points to another machine").await;
    }

    // It refuses by PCP. Then it agrees, but from behind a carrier's NAT, so the mapping goes back.
    let ((lives, asked), code) = (std::sync::mpsc::channel(), Arc::new(AtomicU8::new(2)));
    let result = code.clone();
    answer(udp("10.0.2.1:5351"), move |request| {
        let mut reply = request.to_vec();
        if let [2, opcode, _, status, _, _, _, life, .., a, b, c, d] = &mut reply[..] {
            (*opcode, *status) = (0x81, result.load(Ordering::SeqCst));
            [*a, *b, *c, *d] = [100, 64, 0, 7];
            lives.send(*life).unwrap();
        }
        reply
    });
    session_hears("PCP gave no mapping: not authorized").await;
    code.store(0, Ordering::SeqCst);
    session_hears("behind another NAT").await;
    let mut asked: Vec<_> = asked.try_iter().collect();
    asked.dedup();
    assert_eq!(asked, [120, 0]);
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_private_address_is_refused_by_upnp_and_by_nat_pmp() {
    let world = World::new([RANDOMISING; 2]).await;
    let router = &world.desk.router;
    let udp = |address: &str| inside(router, || UdpSocket::bind(address).unwrap());
    let is_refused = async || {
        let (mut client, mut host) = world.tunnel(PLAIN, MAPPED).await;
        host.says("the router").await;
        assert!(host.output().contains("behind another NAT"));
        stop(&mut client, Signal::TERM).await;
        stop(&mut host, Signal::TERM).await;
    };

    // One page serves as the description and as the answer to every call.
    let pages = inside(router, || TcpListener::bind("10.0.2.1:8001").unwrap());
    answer(udp("10.0.2.1:1900"), |_| located("http://10.0.2.1:8001/"));
    std::thread::spawn(move || {
        let body = "<root><service><controlURL>/</controlURL><serviceType>\
            urn:schemas-upnp-org:service:WANIPConnection:1</serviceType></service>\
            <NewExternalIPAddress>192.168.1.2</NewExternalIPAddress></root>";
        for mut tcp in pages.incoming().flatten() {
            assert!(tcp.read(&mut [0; 1500]).unwrap() > 0);
            write!(tcp, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
            let _ = tcp.read_to_end(&mut Vec::new());
        }
    });
    is_refused().await;

    // NAT-PMP is asked before UPnP, and would give a mapping.
    answer(udp("10.0.2.1:5351"), |request| match request {
        [0, 0] => vec![0, 128, 0, 0, 0, 0, 0, 1, 192, 168, 1, 2],
        [0, 1, _, _, rest @ ..] => [&[0, 129, 0, 0, 0, 0, 0, 1], rest].concat(),
        _ => vec![0, 129, 0, 1, 0, 0, 0, 1],
    });
    is_refused().await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_gateway_that_traffic_does_not_leave_by_is_not_asked() {
    let world = World::new([RANDOMISING; 2]).await;
    // As a VPN does, a narrower route takes the traffic, from another address.
    world.desk.machine.run("ip address add 10.0.2.3/24 dev lan").await;
    world.desk.machine.run("ip route add 128.0.0.0/1 via 10.0.2.1 src 10.0.2.3").await;
    let (_client, host) = world.tunnel(PLAIN, MAPPED).await;
    host.says("such as a VPN").await;
}
