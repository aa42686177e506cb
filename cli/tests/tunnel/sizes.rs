//! Datagrams near the size of a packet.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use wavry_client::Options;
use wavry_client::tunnel::{self, Forwarder, Ports, Protocol};

use crate::programs::{echoes, udp_echo, udp_source};
use crate::site::Site;
use crate::{noise, soon, until};

/// Has datagrams of `len` bytes echoed, 50 a second, until `done`.
pub(crate) async fn stream_until<T>(
    source: &UdpSocket,
    len: usize,
    done: impl Future<Output = T>,
) -> T {
    let stream = async {
        loop {
            echoes(source, &noise(len)).await;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        never = stream => never,
        outcome = done => outcome,
    }
}

#[tokio::test]
async fn through_a_relay_1408_bytes_are_one_packet_each_way_for_every_port_and_source() {
    let site = Site::start().await;
    let mut listener = site.client("desk").host("desk").await.unwrap();
    let laptop = site.client("laptop").with_options(Options::relay_only());
    let (client, host) = tokio::try_join!(laptop.connect("desk"), listener.accept()).unwrap();
    let ends = [Arc::new(client), Arc::new(host)];
    let (mut forwarder, mut offered, mut sources) = (Forwarder::new(), Vec::new(), Vec::new());
    for _ in 0..3 {
        let port = udp_echo("127.0.0.1", 0).await;
        offered.push((Protocol::Udp, port..=port));
        let local = forwarder.listen(Protocol::Udp, 0, port).unwrap();
        for _ in 0..10 {
            sources.push(udp_source(local).await);
        }
    }
    let serve = || {
        let (host, ports) = (ends[1].clone(), Ports::from_iter(offered.clone()));
        tokio::spawn(async move { tunnel::serve(&host, &ports).await })
    };
    let (serving, client) = (serve(), ends[0].clone());
    tokio::spawn(async move { forwarder.run(&client, |_, _| {}).await });

    // The first of these are sent before anything has been agreed.
    let packets_for = async |len| {
        let before = ends.each_ref().map(|end| end.stats().packets_received);
        for source in sources.iter().cycle().take(90) {
            echoes(source, &noise(len)).await;
        }
        [0, 1].map(|end| ends[end].stats().packets_received - before[end])
    };
    until(async || packets_for(1408).await.iter().all(|&packets| packets < 100)).await;
    assert_eq!(ends.each_ref().map(|end| end.stats().max_unsplit), [1411; 2]);
    assert!(packets_for(1409).await.iter().all(|&packets| packets >= 180));

    // What was agreed holds for a host that starts serving again.
    serving.abort();
    serving.await.unwrap_err();
    serve();
    until(async || packets_for(1408).await.iter().all(|&packets| packets < 100)).await;
}

#[tokio::test]
async fn a_port_has_more_sources_than_there_are_short_headers() {
    let site = Site::start().await;
    let (local, _host, _client) = site.tunnel("udp", udp_echo("127.0.0.1", 0).await).await;
    let mut sources = Vec::new();
    for _ in 0..300 {
        sources.push(udp_source(local).await);
    }
    for source in sources.iter().chain(&sources) {
        echoes(source, &noise(20)).await;
    }
}

#[tokio::test]
async fn both_users_hear_once_of_a_stream_that_is_split_one_way_and_of_no_other() {
    let (site, sink) = (Site::start().await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let (large, fitting) = (sink.local_addr().unwrap().port(), udp_echo("127.0.0.1", 0).await);
    let host = site.host(&format!("--udp {large},{fitting} --relay-only")).await;
    let mut client = site.connect(&format!("--udp 0:{large},0:{fitting}"));
    let [to_large, to_fitting] = client.ports().await;
    let (video, other) = (udp_source(to_large).await, udp_source(to_fitting).await);
    echoes(&other, &noise(9000)).await;

    let watch = async {
        for end in [&client, &host] {
            let line = end.says(&format!("UDP port {large} are being split")).await;
            assert!(line.contains("at most 1408 bytes"), "{line}");
        }
        // That is long enough for it to have been found again.
        let statuses = client.times_printed("\"status\"");
        until(async || client.times_printed("\"status\"") >= statuses + 4).await;
    };
    let send = async {
        loop {
            video.send(&[0; 1409]).await.unwrap();
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        never = send => never,
        () = soon(stream_until(&other, 1408, watch)) => {}
    }
    assert_eq!([&client, &host].map(|end| end.times_said("being split")), [1, 1]);
}
