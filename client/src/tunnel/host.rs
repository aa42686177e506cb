//! The host's end: it connects to the ports that it offers, and to nothing else.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::connections::Connections;
use super::control::Control;
use super::notice::{Notice, Refusal};
use super::tcp::{Gauge, Tcp};
use super::udp::{self, Targets};
use super::wire::{self, Request};
use super::{LOOPBACKS, Ports, Protocol};
use crate::session::TrafficClass;
use crate::streams::MAX_STREAMS;
use crate::{Connection, Error, Stream};

/// Lets the other end reach `ports` on this machine's loopback, and returns why it no longer can:
/// mostly, that the session has ended. Cancelling it resets the TCP connections that it carries.
pub async fn serve(connection: &Connection, ports: &Ports) -> Error {
    serve_with_notices(connection, ports, drop).await
}

/// As [`serve`], and tells `notice` whatever the user should hear.
pub async fn serve_with_notices(
    connection: &Connection,
    ports: &Ports,
    mut notice: impl FnMut(Notice),
) -> Error {
    let (control, mut notices) = Control::new(ports.clone(), connection.streams.extended.clone());
    let (mut datagrams, mut requests) = (JoinSet::new(), JoinSet::new());
    let mut connections = Connections::new(control.clone());
    let (pipe, targets) = (connection.pipe(TrafficClass::Flow), Targets::new(ports.clone()));
    datagrams.spawn(udp::carry(pipe, targets, control.clone()));
    loop {
        let has_room = requests.len() + connections.len() < MAX_STREAMS.into();
        tokio::select! {
            stream = connection.accept_stream(), if has_room => match stream {
                Ok(stream) => _ = requests.spawn(answer(stream, control.clone())),
                Err(error) => return error,
            },
            Some(answered) = requests.join_next() => if let Ok(Ok(Some((stream, port)))) = answered {
                connections.add(port, |gauge| forward(stream, port, gauge));
            },
            refusal = connections.tend() => if let Some(refusal) = refusal {
                control.show(Instant::now(), refusal);
            },
            Some(next) = notices.recv() => notice(next),
            Some(stopped) = datagrams.join_next() => return udp::failure(stopped),
        }
    }
}

/// Deals with a request, unless it is for an offered TCP port, which is returned with the stream.
async fn answer(mut stream: Stream, control: Arc<Control>) -> io::Result<Option<(Stream, u16)>> {
    let mut request = [0; 3];
    stream.read_exact(&mut request).await?;
    match Request::decode(request) {
        Some(Request::Connect(port)) if control.ports.contains(Protocol::Tcp, port) => {
            return Ok(Some((stream, port)));
        }
        Some(Request::List) => {
            stream.write_all(&wire::encode_list(&control.ports)).await?;
            stream.shutdown().await?;
        }
        Some(Request::Control) => control.agree(stream).await?,
        _ => stream.reset(Refusal::NotOffered as u32),
    }
    Ok(None)
}

/// Returns the refusal, if no connection could be made.
async fn forward(stream: Stream, port: u16, gauge: Gauge) -> Option<Notice> {
    // A program that has stopped accepting would hold the stream for minutes after its caller left.
    let connected = tokio::select! {
        connected = connect(port) => connected,
        _ = stream.writer.stopped() => return None,
    };
    match connected {
        Ok(tcp) => {
            let _ = tcp.join(stream, &gauge).await;
            None
        }
        Err(refusal) => {
            stream.reset(refusal as u32);
            Some(Notice::Refused { protocol: Protocol::Tcp, port, refusal })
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
