//! The programs at either end of a tunnel.

use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::{noise, soon};

/// A port that stays free while nothing listens, since the system hands out none so low.
pub(crate) fn quiet_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    loop {
        let block = 10_000 + (std::process::id() % 200) as u16 * 40;
        let port = block + TAKEN.fetch_add(1, Ordering::Relaxed);
        // Trying to bind it could leave it taken, by a process that another test is starting.
        if std::net::TcpStream::connect(("127.0.0.1", port)).is_err() {
            return port;
        }
    }
}

pub(crate) async fn udp_echo(ip: &str, port: u16) -> u16 {
    let socket = UdpSocket::bind((ip, port)).await.unwrap();
    let port = socket.local_addr().unwrap().port();
    tokio::spawn(async move {
        let mut buffer = vec![0; 65_536];
        while let Ok((len, from)) = socket.recv_from(&mut buffer).await {
            socket.send_to(&buffer[..len], from).await.unwrap();
        }
    });
    port
}

pub(crate) async fn tcp_echo(ip: &str, port: u16) -> u16 {
    let listener = TcpListener::bind((ip, port)).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut tcp, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (mut from, mut to) = tcp.split();
                tokio::io::copy(&mut from, &mut to).await
            });
        }
    });
    port
}

pub(crate) async fn udp_source(port: u16) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(("127.0.0.1", port)).await.unwrap();
    socket
}

pub(crate) async fn dial(port: u16) -> TcpStream {
    TcpStream::connect(("127.0.0.1", port)).await.unwrap()
}

/// Sends `datagram` until it comes back, since any one may be lost.
pub(crate) async fn echoes(source: &UdpSocket, datagram: &[u8]) {
    let mut buffer = vec![0; 65_536];
    let answered = async |buffer: &mut [u8]| {
        while !source.recv(buffer).await.is_ok_and(|len| buffer[..len] == *datagram) {}
    };
    soon(async {
        loop {
            let _ = source.send(datagram).await;
            if timeout(Duration::from_millis(500), answered(&mut buffer)).await.is_ok() {
                return;
            }
        }
    })
    .await;
}

pub(crate) async fn tcp_echoes(tcp: &mut TcpStream, len: usize) {
    let (sent, mut back, (mut from, mut to)) = (noise(len), vec![0; len], tcp.split());
    soon(async { tokio::try_join!(to.write_all(&sent), from.read_exact(&mut back)) })
        .await
        .unwrap();
    assert!(sent == back);
}

/// Writes until nothing more is taken, which must be long before memory runs out. Returns how much.
pub(crate) async fn fill(writer: &mut (impl AsyncWrite + Unpin)) -> usize {
    let (block, mut written) = (vec![7; 1 << 16], 0);
    while let Ok(len) = timeout(Duration::from_secs(1), writer.write(&block)).await {
        written += len.unwrap();
        assert!(written < 64 << 20, "nothing pushes back");
    }
    written
}

/// Calls `port`, and expects a reset before any byte. It may come before the connection is reported.
pub(crate) async fn assert_reset(port: u16) {
    let call = async { TcpStream::connect(("127.0.0.1", port)).await?.read(&mut [0]).await };
    assert_eq!(soon(call).await.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}
