//! Tunnels on networks that let only TCP out, or only a proxy.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use wavry_link::CertificatePin;

use crate::device::{Device, sockets};
use crate::paths::{BOTH, Pair, carries, doctor, on, stream};
use crate::programs::{VIDEO_PORTS, carry_ssh, carry_video};
use crate::world::{PRESERVING, Process, Site, World};

/// Lets nothing out of the site but TCP to one port.
async fn allow_only(site: &Site, port: u16) {
    for line in [
        "nft add table ip office",
        "nft add chain ip office out { type filter hook forward priority 0 ; }",
        &format!("nft add rule ip office out iifname lan tcp dport {port} accept"),
        "nft add rule ip office out iifname lan drop",
    ] {
        site.router.run(line).await;
    }
}

/// Leaves the laptop no way out but a proxy on its router, which allows these ports.
async fn only_proxy(world: &mut World, ports: &[u16]) -> Process {
    let (router, folder) = (&world.laptop.router, world.laptop.home.join("router"));
    router.run("sysctl -w net.ipv4.ip_forward=0").await;
    let gateway = Device::new(router, &folder, "", "127.0.0.1");
    let ports: String = ports.iter().map(|port| format!("ConnectPort {port}\n")).collect();
    let settings = format!("Port 3128\nListen 10.0.1.1\nBasicAuth ada sesame\n{ports}");
    fs::write(folder.join("tinyproxy.conf"), settings).unwrap();
    let proxy = gateway.start("tinyproxy -d -c tinyproxy.conf");
    sockets(router, "-lt", |listed| listed.contains(":3128")).await;
    world.laptop.variables.push(("HTTPS_PROXY", "http://ada:sesame@10.0.1.1:3128"));
    proxy
}

/// Opens a tunnel with no flag but its ports, checks which ends are on TCP, and runs ssh and video.
async fn carries_ssh_and_video(world: &World, transports: [&str; 2]) {
    let host =
        world.desk.start(&format!("wavry host --json --name desk {BOTH} --tcp 22 {VIDEO_PORTS}"));
    host.says("\"hosting\"").await;
    let service = on(&world.desk, || TcpListener::bind("127.0.0.1:5000").unwrap());
    let began = Instant::now();
    let client = world
        .laptop
        .start(&format!("wavry connect desk --json {BOTH} --tcp 2222:22 {VIDEO_PORTS}"));
    world.laptop.listens("t5000").await;
    let mut near = on(&world.laptop, || TcpStream::connect("127.0.0.1:5000").unwrap());
    service.accept().unwrap().0.write_all(b"!").unwrap();
    near.read_exact(&mut [0]).unwrap();
    println!("{transports:?}: the first byte came after {:.2?}", began.elapsed());

    let [near, far] = transports;
    tokio::join!(
        client.status(|it| it["path"] == "relayed" && it["transport"] == near),
        host.status(|it| it["path"] == "relayed" && it["transport"] == far),
    );
    carry_ssh(world).await;
    carry_video(world).await;
    assert_eq!(client.events("connected").len(), 1);
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, ffmpeg and OpenSSH's server"]
async fn with_no_udp_at_one_end_ssh_and_video_pass() {
    let world = World::new([PRESERVING; 2]).await;
    allow_only(&world.laptop, 7443).await;
    carries_ssh_and_video(&world, ["tcp", "udp"]).await;
    let relay = doctor(&world.laptop, "relay").await;
    assert!(relay["result"] == "warning" && relay["detail"].to_string().contains("TCP"), "{relay}");
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, nginx, ffmpeg and OpenSSH's server"]
async fn with_no_udp_at_either_end_ssh_and_video_pass_through_nginx_on_443() {
    let world = World::new([PRESERVING; 2]).await;
    let folder = world.desk.home.join("nginx");
    let server = Device::new(&world.internet, &folder, "", "127.0.0.1");
    let certified = rcgen::generate_simple_self_signed(["wavry.example".to_owned()]).unwrap();
    fs::write(folder.join("cert.pem"), certified.cert.pem()).unwrap();
    fs::write(folder.join("key.pem"), certified.signing_key.serialize_pem()).unwrap();
    let settings = "daemon off; master_process off; pid nginx.pid; events {} http { access_log off;
        server { listen 443 ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;
        location / { proxy_pass https://192.0.2.1:7443; proxy_http_version 1.1;
        proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;
        proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; } } }";
    fs::write(folder.join("nginx.conf"), settings).unwrap();
    let _nginx = server.start(&format!("nginx -e stderr -p {} -c nginx.conf", folder.display()));
    sockets(&world.internet, "-lt", |listed| listed.contains(":443")).await;

    let pin = CertificatePin::of(certified.cert.der()).unwrap();
    for site in [&world.laptop, &world.desk] {
        allow_only(site, 443).await;
        let who = format!("--master https://192.0.2.1/#pin={pin} --email you@example.com");
        site.follow(&format!("    wavry login {who}")).await;
    }
    carries_ssh_and_video(&world, ["tcp", "tcp"]).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, tinyproxy, ffmpeg and OpenSSH's server"]
async fn with_only_a_proxy_ssh_and_video_pass() {
    let mut world = World::new([PRESERVING; 2]).await;
    let _proxy = only_proxy(&mut world, &[7443]).await;
    carries_ssh_and_video(&world, ["tcp", "udp"]).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and tinyproxy"]
async fn a_peer_with_no_udp_gets_the_relay_that_has_a_tcp_port_unless_its_proxy_forbids_that() {
    let mut world = World::with([PRESERVING; 2], "--relay-tcp false").await;
    let folder = world.desk.home.join("relay");
    let machine = Device::new(&world.internet, &folder, "", "127.0.0.1");
    let token = world.admin("enrollments add").await;
    let token = token.split_whitespace().find(|word| word.starts_with("wavry-enroll")).unwrap();
    fs::write(folder.join("token"), token).unwrap();
    let relay = machine.start(&format!(
        "wavry-relay --master {} --enroll-token-file token --data-dir data --listen 192.0.2.1:7445 \
         --tcp-listen 192.0.2.1:443 --metrics-listen 127.0.0.1:0",
        crate::device::master_url(&world, "192.0.2.1"),
    ));
    relay.says("the master's view").await;

    allow_only(&world.desk, 7443).await;
    world.desk.router.run("nft insert rule ip office out tcp dport 443 accept").await;
    let pair = Pair::new(&world);
    let (client, host) = world.tunnel(BOTH, BOTH).await;
    pair.echo(1472);
    host.status(|it| it["transport"] == "tcp").await;
    drop(client);

    let _proxy = only_proxy(&mut world, &[7443]).await;
    let mut client = world.laptop.start("wavry connect desk --udp 5000");
    assert!(!client.ends().await && client.output().contains("port 443 (403)"));
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_tunnel_goes_over_to_tcp_when_udp_is_cut_and_returns_when_it_is_not() {
    let world = World::new([PRESERVING; 2]).await;
    let ((client, _host), pair) =
        (world.tunnel(&format!("{BOTH} --relay-only"), BOTH).await, Pair::new(&world));
    let stream = stream(&world);
    allow_only(&world.laptop, 7443).await;
    for transport in ["tcp", "udp"] {
        pair.echo(1472);
        carries(&stream);
        client.status(|it| it["transport"] == transport).await;
        world.laptop.router.run("nft flush chain ip office out").await;
    }
    carries(&stream);
    // Only the master's own socket is left.
    sockets(&world.laptop.machine, "-t state established dport = 7443", |it| {
        it.lines().count() == 1
    })
    .await;
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, and the release's binaries in WAVRY_RELEASED"]
async fn a_peer_on_tcp_streams_with_a_released_one_in_either_role() {
    let released = format!("{}/wavry", std::env::var("WAVRY_RELEASED").unwrap());
    for [client, host] in [["wavry", &released], [&released, "wavry"]] {
        let world = World::new([PRESERVING; 2]).await;
        allow_only(if client == "wavry" { &world.laptop } else { &world.desk }, 7443).await;
        let host = world.desk.start(&format!("{host} host --json --name desk {BOTH}"));
        host.says("\"hosting\"").await;
        let client = world.laptop.start(&format!("{client} connect desk --json {BOTH}"));
        client.says("\"connected\"").await;
        Pair::new(&world).echo(1472);
        carries(&stream(&world));
    }
}
