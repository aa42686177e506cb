//! A probe: one HELLO, and the time that its COOKIE takes.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::time::timeout;
use wavry_protocol::packet::{self, Header, Kind, Packet};
use wavry_protocol::{Role, SessionId};

use super::addresses;

const TIMEOUT: Duration = Duration::from_secs(2);

/// `None` if there is no answer. The session id is random, so the answer cannot be sent early.
pub(super) async fn round_trip(to: SocketAddr) -> io::Result<Option<Duration>> {
    let (socket, session) = (addresses::socket(to).await?, SessionId::random());
    let awaited = Header::to_peer(Kind::Cookie, Role::Client, session);
    let exchange = async {
        let (sent, mut buffer) = (Instant::now(), [0; 1500]);
        socket.send(&packet::hello(Role::Client, session)).await.ok()?;
        loop {
            let len = socket.recv(&mut buffer).await.ok()?;
            if Packet::parse(&buffer[..len]).is_ok_and(|packet| packet.header == awaited) {
                return Some(sent.elapsed());
            }
        }
    };
    Ok(timeout(TIMEOUT, exchange).await.ok().flatten())
}
