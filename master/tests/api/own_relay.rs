//! The WebSockets that a master hands to a relay in its own process.

use std::net::IpAddr;
use std::time::Instant;

use serde_json::{Value, json};
use sqlx::Executor;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::timeout;
use wavry_link::tcp::{Connection, PATH, Stream};

use crate::world::*;

const HANDSHAKE: &str = "GET /v1/relay HTTP/1.1\r\nHost: master\r\nConnection: Upgrade\r\n\
    Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";

struct Arrivals(UnboundedReceiver<(IpAddr, Box<dyn Stream>)>);

impl Arrivals {
    fn at(world: &World) -> Self {
        let (sender, arrivals) = unbounded_channel();
        world.master.serve_relay(move |ip, stream| drop(sender.send((ip, stream))));
        Self(arrivals)
    }

    async fn next(&mut self) -> (IpAddr, Box<dyn Stream>) {
        timeout(PATIENCE, self.0.recv()).await.unwrap().unwrap()
    }

    /// The peer's end of a new connection, and the relay's.
    async fn connect(&mut self, world: &World) -> [Connection; 2] {
        let peer = Connection::to_master(&world.link).await.unwrap();
        [peer, Connection::upgraded(self.next().await.1).await]
    }
}

/// Has each end send the other a datagram.
async fn exchange(ends: &mut [Connection; 2]) {
    let mut heard = [false; 2];
    let [peer, relay] = ends;
    let both = async {
        while heard != [true; 2] {
            peer.queue().push(Instant::now(), [&[1; 100][..]]);
            relay.queue().push(Instant::now(), [&[0; 100][..]]);
            let (end, datagrams) = tokio::select! {
                datagrams = peer.recv() => (0, datagrams.unwrap()),
                datagrams = relay.recv() => (1, datagrams.unwrap()),
            };
            heard[usize::from(end)] |= datagrams.iter().any(|it| it == [end; 100]);
        }
    };
    timeout(PATIENCE, both).await.unwrap();
}

#[tokio::test]
async fn the_path_is_unknown_until_a_relay_is_served_and_then_takes_only_websockets() {
    let world = World::with(|settings| settings.limits.unauthenticated_per_minute = 2).await;
    let ask = async || refusal(world.link.get(PATH).send::<Value>().await);
    assert_eq!(ask().await, "404 not_found");
    let mut arrivals = Arrivals::at(&world);
    assert_eq!(ask().await, "400 websocket_required");
    assert_eq!(ask().await, "429 rate_limited");
    exchange(&mut arrivals.connect(&world).await).await;
}

#[tokio::test]
async fn the_relay_gets_the_callers_address_and_what_came_with_the_handshake() {
    for (proxy, caller) in [("10.0.0.0/8", "127.0.0.1"), ("127.0.0.0/8", "192.0.2.1")] {
        let world = World::with(|s| s.trusted_proxies = vec![proxy.parse().unwrap()]).await;
        let mut arrivals = Arrivals::at(&world);
        let mut peer = TcpStream::connect(world.master.local_addr()).await.unwrap();
        let request = format!("{HANDSHAKE}X-Forwarded-For: 192.0.2.1\r\n\r\nearly");
        peer.write_all(request.as_bytes()).await.unwrap();
        let ((ip, mut stream), mut early) = (arrivals.next().await, [0; 5]);
        timeout(PATIENCE, stream.read_exact(&mut early)).await.unwrap().unwrap();
        assert_eq!((ip.to_string().as_str(), &early), (caller, b"early"));
    }
}

#[tokio::test]
async fn the_relays_connections_take_none_of_the_masters_places_and_never_give_way() {
    let mut world = World::new().await;
    world.reload(|s| (s.max_connections, s.max_connections_per_address) = (1, 1));
    let (mut arrivals, mut held) = (Arrivals::at(&world), Vec::new());
    for _ in 0..3 {
        held.push(arrivals.connect(&world).await);
        until(0.0, async || world.metric("connections").await).await;
    }
    world.relays("").await.unwrap();
    for ends in &mut held {
        exchange(ends).await;
    }
}

#[tokio::test]
async fn the_relay_is_reached_in_a_lockdown_and_with_a_broken_database() {
    let world = World::new().await;
    let mut arrivals = Arrivals::at(&world);
    world.switch("lockdown", json!({ "enabled": true })).await.unwrap();
    exchange(&mut arrivals.connect(&world).await).await;

    world.db().await.execute("ALTER TABLE facts RENAME TO lost").await.unwrap();
    assert_eq!(refusal(world.link.get("/openapi.json").send::<Value>().await), "503 unavailable");
    exchange(&mut arrivals.connect(&world).await).await;
}
