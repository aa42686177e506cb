//! Datagrams through the tunnel.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::time::Duration;

use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::timeout;
use wavry_client::tunnel::{Forwarder, Protocol, Refusal};

use crate::programs::{
    assert_reset, dial, echoes, quiet_port, tcp_echo, tcp_echoes, udp_echo, udp_source,
};
use crate::site::Site;
use crate::{noise, soon};

#[tokio::test]
async fn datagrams_of_every_size_keep_their_boundaries() {
    let site = Site::start().await;
    let (local, _host, _client) = site.tunnel("udp", udp_echo("127.0.0.1", 0).await).await;
    let source = udp_source(local).await;
    for len in [0, 1, 1135, 1136, 1472, 9000, 65_507] {
        echoes(&source, &noise(len)).await;
    }

    // Those of one size are joined on the way, and must be parted again.
    let burst: Vec<_> = [900, 900, 900, 40, 900, 0, 0, 1200, 1200].into_iter().map(noise).collect();
    let (source, mut missing) = (udp_source(local).await, burst.iter().collect::<HashSet<_>>());
    let mut buffer = [0; 4096];
    soon(async {
        while !missing.is_empty() {
            for datagram in &burst {
                source.send(datagram).await.unwrap();
            }
            while let Ok(len) = timeout(Duration::from_millis(200), source.recv(&mut buffer)).await
            {
                let datagram = buffer[..len.unwrap()].to_vec();
                assert!(burst.contains(&datagram));
                missing.remove(&datagram);
            }
        }
    })
    .await;
}

#[tokio::test]
async fn each_source_of_each_client_has_its_own_flow() {
    let (site, program) = (Site::start().await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let port = program.local_addr().unwrap().port();
    let (first, _host, _client) = site.tunnel("udp", port).await;
    let mut other = site.connect(&format!("--udp 0:{port}"));
    let [second] = other.ports().await;

    let (mut sources, mut seen, mut buffer) = (Vec::new(), HashSet::new(), [0; 64]);
    for local in [first, first, second, first] {
        let source = udp_source(local).await;
        source.send(b"hello").await.unwrap();
        let (_, flow) = soon(program.recv_from(&mut buffer)).await.unwrap();
        assert!(seen.insert(flow));
        sources.push((source, flow));
    }
    for (_, flow) in &sources {
        program.send_to(flow.to_string().as_bytes(), flow).await.unwrap();
    }
    for (source, flow) in &sources {
        let len = soon(source.recv(&mut buffer)).await.unwrap();
        assert_eq!(&buffer[..len], flow.to_string().as_bytes());
        source.send(b"again").await.unwrap();
        assert_eq!(soon(program.recv_from(&mut buffer)).await.unwrap().1, *flow);
    }

    // Only the offered port can answer a flow.
    let (source, flow) = &sources[0];
    udp_source(flow.port()).await.send(b"a stranger").await.unwrap();
    program.send_to(b"last", flow).await.unwrap();
    assert_eq!(soon(source.recv(&mut buffer)).await.unwrap(), 4);
}

#[tokio::test]
async fn a_flow_outlasts_its_programs_absence() {
    let (site, port) = (Site::start().await, quiet_port());
    let marker = udp_echo("127.0.0.1", 0).await;
    let _host = site.host(&format!("--udp {port},{marker}")).await;
    let mut client = site.connect(&format!("--udp 0:{port},0:{marker}"));
    let [local, marker] = client.ports().await;
    let (source, marker) = (udp_source(local).await, udp_source(marker).await);
    let mut flows = HashSet::new();
    for round in 0..2 {
        for attempt in 0..3 {
            source.send(b"to nobody").await.unwrap();
            echoes(&marker, &[round, attempt]).await;
        }
        let program = UdpSocket::bind(("127.0.0.1", port)).await.unwrap();
        source.send(b"to somebody").await.unwrap();
        flows.insert(soon(program.recv_from(&mut [0; 64])).await.unwrap().1);
    }
    assert_eq!(flows.len(), 1);
}

#[tokio::test]
async fn both_ends_say_when_nothing_listens_on_the_hosts_loopback() {
    let (site, port) = (Site::start().await, quiet_port());
    // To the tunnel, this is as much another address as the LAN's is.
    let _elsewhere = UdpSocket::bind(("127.0.0.2", port)).await;
    let (local, host, client) = site.tunnel("udp", port).await;
    let source = udp_source(local).await;
    for _ in 0..5 {
        source.send(b"to nobody").await.unwrap();
    }
    for end in [&client, &host] {
        let line = end.says(&format!("nothing listens on UDP port {port}")).await;
        assert!(line.ends_with("start the program, on its loopback address"), "{line}");
    }
    udp_echo("127.0.0.1", port).await;
    echoes(&source, b"to somebody").await;
    assert_eq!([&client, &host].map(|end| end.times_said("nothing listens")), [1, 1]);
}

#[tokio::test]
async fn programs_that_use_only_ipv6_are_reached() {
    let Ok(source) = UdpSocket::bind("[::1]:0").await else {
        return eprintln!("this machine has no ::1");
    };
    let (site, port) = (Site::start().await, quiet_port());
    tokio::join!(udp_echo("::1", port), tcp_echo("::1", port));
    let _host = site.host(&format!("--udp {port} --tcp {port}")).await;
    let mut client = site.connect(&format!("--udp 0:{port} --tcp 0:{port}"));
    let [udp, tcp] = client.ports().await;
    source.connect(("::1", udp)).await.unwrap();
    source.send(b"the very first").await.unwrap();
    soon(source.recv(&mut [0; 64])).await.unwrap();
    echoes(&source, &noise(65_507)).await;
    tcp_echoes(&mut dial(tcp).await, 100).await;
}

#[tokio::test]
async fn the_host_itself_refuses_ports_that_it_does_not_offer() {
    // Each is offered for the other protocol only.
    let (private_udp, private_tcp) = (quiet_port(), quiet_port());
    let udp = UdpSocket::bind(("127.0.0.1", private_udp)).await.unwrap().into_std().unwrap();
    let tcp = TcpListener::bind(("127.0.0.1", private_tcp)).await.unwrap().into_std().unwrap();
    let (site, public) = (Site::start().await, udp_echo("127.0.0.1", 0).await);
    let _host = site.host(&format!("--udp {public},{private_tcp} --tcp {private_udp}")).await;

    let connection = site.client("laptop").connect("desk").await.unwrap();
    let mut forwarder = Forwarder::new();
    let [to_public, to_udp, to_tcp] =
        [(Protocol::Udp, public), (Protocol::Udp, private_udp), (Protocol::Tcp, private_tcp)]
            .map(|(protocol, port)| forwarder.listen(protocol, 0, port).unwrap());
    let (refused, mut refusals) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        forwarder.run(&connection, |port, why| refused.send((port, why)).unwrap()).await
    });

    let (public, private) = (udp_source(to_public).await, udp_source(to_udp).await);
    for round in 0..5 {
        private.send(b"let me in").await.unwrap();
        echoes(&public, &[round]).await;
    }
    assert_eq!(udp.recv(&mut [0; 64]).unwrap_err().kind(), ErrorKind::WouldBlock);

    assert_reset(to_tcp).await;
    assert_eq!(soon(refusals.recv()).await, Some((private_tcp, Refusal::NotOffered)));
    assert_eq!(tcp.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}
