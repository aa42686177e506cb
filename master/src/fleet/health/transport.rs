//! How one end of a synthetic session reaches the relay: by a UDP socket, or by a WebSocket that
//! stands in for one.

use std::collections::VecDeque;
use std::future::pending;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::net::UdpSocket;
use tokio::time::timeout;
use wavry_link::tcp::Connection;
use wavry_link::{Link, MasterUrl};

use super::addresses::{self, Port};

/// For TCP, TLS and the WebSocket's handshake together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
/// For a connection's last packets to leave.
const CLOSE_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Port(Port),
    /// The relay that this master serves under its own URL.
    Master(&'a MasterUrl),
}

impl Target<'_> {
    /// What a session takes for the relay's address.
    pub(super) fn address(self) -> SocketAddr {
        match self {
            Self::Port(Port::Udp(to) | Port::Tcp(to)) => to,
            Self::Master(_) => (Ipv4Addr::LOCALHOST, 443).into(),
        }
    }

    /// `None` if it takes no WebSocket. An error is the master's own.
    pub(super) async fn open(self) -> Result<Option<Transport>> {
        let opened = match self {
            Self::Port(Port::Udp(to)) => {
                return Ok(Some(Transport::Udp(addresses::socket(to).await?)));
            }
            Self::Port(Port::Tcp(to)) => timeout(CONNECT_TIMEOUT, Connection::to_address(to)).await,
            Self::Master(url) => {
                let link = Link::without_proxy(url.clone())?;
                timeout(CONNECT_TIMEOUT, Connection::to_master(&link)).await
            }
        };
        match opened {
            Ok(Ok(connection)) => Ok(Some(Transport::Tcp(Box::new(connection), VecDeque::new()))),
            Ok(Err(error)) if addresses::is_scarcity(&error) => Err(error.into()),
            Ok(Err(_)) | Err(_) => Ok(None),
        }
    }
}

pub(super) enum Transport {
    Udp(UdpSocket),
    /// With what is still unread of its last message.
    Tcp(Box<Connection>, VecDeque<Vec<u8>>),
    /// A connection that has ended, and so loses everything.
    Broken,
}

impl Transport {
    /// On a connection, the packet leaves during [`Self::readable`].
    pub(super) async fn send(&mut self, packet: &[u8]) {
        match self {
            // An error is the network's word that an earlier packet was lost.
            Self::Udp(socket) => drop(socket.send(packet).await),
            Self::Tcp(connection, _) => connection.queue().push(Instant::now(), [packet]),
            Self::Broken => {}
        }
    }

    /// Waits until there may be something to read. Cancelling it loses nothing.
    pub(super) async fn readable(&mut self) {
        match self {
            Self::Udp(socket) => drop(socket.readable().await),
            Self::Tcp(connection, unread) if unread.is_empty() => match connection.recv().await {
                Ok(datagrams) => unread.extend(datagrams.iter().map(<[u8]>::to_vec)),
                Err(_) => *self = Self::Broken,
            },
            Self::Tcp(..) => {}
            Self::Broken => pending().await,
        }
    }

    pub(super) fn try_recv(&mut self) -> Option<Vec<u8>> {
        match self {
            Self::Udp(socket) => {
                let mut buffer = [0; 1500];
                socket.try_recv(&mut buffer).ok().map(|len| buffer[..len].to_vec())
            }
            Self::Tcp(_, unread) => unread.pop_front(),
            Self::Broken => None,
        }
    }

    pub(super) async fn close(self) {
        if let Self::Tcp(mut connection, _) = self {
            let _ = timeout(CLOSE_TIME, async { while connection.recv().await.is_ok() {} }).await;
        }
    }
}
