//! The host's end: it connects to the ports that it offers, and to nothing else.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::tcp::Tcp;
use super::udp::{self, Targets};
use super::wire::{self, Refusal, Request};
use super::{LOOPBACKS, Ports, Protocol};
use crate::session::TrafficClass;
use crate::streams::MAX_STREAMS;
use crate::{Connection, Error, Stream};

/// Lets the other end reach `ports` on this machine's loopback, and returns why it no longer can:
/// mostly, that the session has ended. Cancelling it resets the TCP connections that it carries.
pub async fn serve(connection: &Connection, ports: &Ports) -> Error {
    let ports = Arc::new(ports.clone());
    let (mut datagrams, mut streams) = (JoinSet::new(), JoinSet::new());
    datagrams.spawn(udp::carry(connection.pipe(TrafficClass::Flow), Targets::new(ports.clone())));
    loop {
        tokio::select! {
            stream = connection.accept_stream(), if streams.len() < MAX_STREAMS.into() => match stream {
                Ok(stream) => _ = streams.spawn(answer(stream, ports.clone())),
                Err(error) => return error,
            },
            Some(_) = streams.join_next() => {}
            Some(stopped) = datagrams.join_next() => return udp::failure(stopped),
        }
    }
}

async fn answer(mut stream: Stream, ports: Arc<Ports>) -> io::Result<()> {
    let mut request = [0; 3];
    stream.read_exact(&mut request).await?;
    let connected = match Request::decode(request) {
        Some(Request::List) => {
            stream.write_all(&wire::encode_list(&ports)).await?;
            return stream.shutdown().await;
        }
        Some(Request::Connect(port)) if ports.contains(Protocol::Tcp, port) => connect(port).await,
        _ => Err(Refusal::NotOffered),
    };
    match connected {
        Ok(tcp) => tcp.join(stream).await,
        Err(refusal) => {
            stream.reset(refusal as u32);
            Ok(())
        }
    }
}

async fn connect(port: u16) -> Result<Tcp, Refusal> {
    let mut refusal = Refusal::Failed;
    for address in LOOPBACKS {
        match TcpStream::connect((address, port)).await {
            // Given the very port that it calls, a socket connects to itself.
            Ok(tcp) if tcp.local_addr().is_ok_and(|local| local.port() == port) => {
                refusal = Refusal::NotListening;
            }
            Ok(tcp) => return Ok(Tcp::new(tcp)),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                refusal = Refusal::NotListening;
            }
            Err(_) => {}
        }
    }
    Err(refusal)
}
