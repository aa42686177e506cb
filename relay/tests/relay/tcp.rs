//! A relay with `--tcp-listen`, and peers that speak to it by hand.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;
use wavry_link::tcp::Connection;
use wavry_protocol::packet::{self, Content, Header, Kind, Packet};
use wavry_protocol::{Role, SessionId, TagKey};

use crate::peer::{Pair, config, issuer};
use crate::process::{PATIENCE, RelayProcess, wait_for};

const BOUND: &str = r#"tcp_connections{state="bound"}"#;
const UNBOUND: &str = r#"tcp_connections{state="unbound"}"#;

fn start(more: &str) -> (RelayProcess, SocketAddr) {
    let settings =
        format!("listen = '127.0.0.1:0'\ntcp_listen = '127.0.0.1:0'\nworkers = 2\n{more}");
    let relay = RelayProcess::prepare(&config(&settings)).started();
    let address = relay.logs("relay taking TCP").rsplit_once('=').unwrap().1.parse().unwrap();
    (relay, address)
}

fn send(connection: &Connection, datagram: &[u8]) {
    connection.queue().push(Instant::now(), [datagram]);
}

async fn receive(connection: &mut Connection) -> io::Result<Vec<u8>> {
    loop {
        let datagrams = timeout(PATIENCE, connection.recv()).await.unwrap()?;
        if let Some(datagram) = datagrams.iter().next() {
            return Ok(datagram.to_vec());
        }
    }
}

async fn closes(connection: &mut Connection) {
    while receive(connection).await.is_ok() {}
}

/// Binds the pair's host by UDP, and its client through a new connection.
async fn bind(pair: &mut Pair, address: SocketAddr) -> (Connection, TagKey) {
    pair.host.present(&pair.lease, &issuer()).unwrap();
    let (mut connection, presenter) =
        (Connection::to_address(address).await.unwrap(), &pair.client.presenter);
    send(&connection, &packet::hello(presenter.role, presenter.session));
    let answer = receive(&mut connection).await.unwrap();
    let Content::Cookie { cookie, observed } = Packet::parse(&answer).unwrap().content else {
        panic!("no cookie");
    };
    assert_eq!(observed, (address.ip(), 0).into());
    let mut presentation = presenter.present(cookie, 1, &pair.lease.sign(&issuer())).unwrap();
    send(&connection, presentation.datagram());
    let key = presentation.finish(&receive(&mut connection).await.unwrap()).unwrap().tag_key;
    (connection, key)
}

async fn connect_from(last: u8, to: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 9, 9, last], 0).into()).unwrap();
    socket.connect(to).await.unwrap()
}

#[tokio::test]
async fn a_peer_on_tcp_meets_one_on_udp_under_the_same_checks_until_it_leaves() {
    let (relay, address) = start("");
    let mut pair = Pair::new(&relay);
    let (mut connection, key) = bind(&mut pair, address).await;
    let header = |kind| Header::from_peer(kind, Role::Client, pair.lease.session_id);
    let [forward, close] = [Kind::Forward, Kind::Close].map(header);
    // Far more than a connection with no lease may send.
    for seq in 1..=100 {
        let packet = key.packet(&forward, seq, &[7; 1464]);
        let forged = TagKey::generate().packet(&forward, 1000, &[]);
        [&packet, &packet, &forged].into_iter().for_each(|it| send(&connection, it));
        let back = pair.host.send(Kind::Forward, &[9; 1000]);
        assert_eq!(receive(&mut connection).await.unwrap(), back);
        assert_eq!(pair.host.receive(), packet);
    }
    relay.metric_becomes(r#"packets_dropped_total{reason="replay"}"#, 100.0);
    relay.metric_becomes(r#"packets_dropped_total{reason="bad_tag"}"#, 100.0);
    assert_eq!([BOUND, UNBOUND].map(|series| relay.metric(series)), [1.0, 0.0]);
    send(&connection, &key.packet(&close, 101, &[0; 2]));
    closes(&mut connection).await;
    relay.metric_becomes(BOUND, 0.0);
}

#[tokio::test]
async fn a_reader_that_stops_loses_old_packets_and_holds_up_nobody() {
    let (relay, address) = start("");
    let (mut pair, mut others) = (Pair::new(&relay), Pair::new(&relay).bind());
    let (_connection, _) = bind(&mut pair, address).await;
    wait_for("packets to be dropped", || {
        (0..50).for_each(|_| _ = pair.host.send(Kind::Forward, &[9; 1400]));
        others.exchange();
        (relay.metric(r#"packets_dropped_total{reason="tcp_queue"}"#) > 0.0).then_some(())
    });
    others.exchange();
}

#[tokio::test]
async fn a_connection_with_no_lease_is_short_lived_and_a_bound_one_is_not() {
    let (relay, address) = start("");
    let (_bound, _) = bind(&mut Pair::new(&relay), address).await;
    let mut silent = TcpStream::connect(address).await.unwrap();
    let mut idle = Connection::to_address(address).await.unwrap();
    closes(&mut idle).await;
    assert_eq!(timeout(PATIENCE, silent.read(&mut [0])).await.unwrap().unwrap(), 0);
    relay.metric_becomes(UNBOUND, 0.0);
    assert_eq!(relay.metric(BOUND), 1.0);
}

#[tokio::test]
async fn a_connection_with_no_lease_is_read_only_so_far() {
    let (_relay, address) = start("");
    let mut connection = Connection::to_address(address).await.unwrap();
    let mut hello = packet::hello(Role::Client, SessionId::random()).to_vec();
    hello.resize(1500, 0);
    for answered in 0.. {
        send(&connection, &hello);
        if receive(&mut connection).await.is_err() {
            break;
        }
        assert!(answered < 60);
    }
}

#[tokio::test]
async fn a_connection_serves_one_peer() {
    let (relay, address) = start("");
    for (role, session) in [(Role::Host, None), (Role::Client, Some(SessionId::random()))] {
        let mut pair = Pair::new(&relay);
        let (mut connection, _) = bind(&mut pair, address).await;
        send(&connection, &packet::hello(role, session.unwrap_or(pair.lease.session_id)));
        assert!(receive(&mut connection).await.is_err());
    }
}

#[tokio::test]
async fn a_thousand_connections_that_stall_or_send_junk_keep_nobody_out() {
    wavry_service::allow_open_files();
    let (relay, address) = start("source_packets_per_sec = 100000");
    let mut pair = Pair::new(&relay).bind();
    let mut held = Vec::new();
    for n in 0..1000_u16 {
        let mut stream =
            connect_from(if n < 100 { 200 } else { (n % 50) as u8 + 1 }, address).await;
        // It may have been closed already.
        let _ =
            stream.write_all([&[][..], &[22, 3, 1, 63, 0], &[0xff; 200]][usize::from(n % 3)]).await;
        held.push(stream);
        if n % 100 == 99 {
            pair.exchange();
            assert!(relay.metric(UNBOUND) <= if n < 100 { 32.0 } else { 256.0 });
        }
    }
    bind(&mut Pair::new(&relay), address).await;
}

#[tokio::test]
async fn an_address_may_connect_only_so_often() {
    let (relay, address) = start("source_packets_per_sec = 10");
    let began = Instant::now();
    while relay.metric("tcp_refused_total") == 0.0 {
        drop(connect_from(1, address).await);
        tokio::time::sleep(Duration::from_millis(10)).await;
        assert!(began.elapsed() < PATIENCE);
    }
    bind(&mut Pair::new(&relay), address).await;
}
