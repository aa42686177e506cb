//! Sending HELLOs to relays over TCP.

use std::io;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::timeout;
use wavry_link::Link;
use wavry_link::tcp::Connection;
use wavry_protocol::api::{Fallbacks, SampledRelay, WithFallbacks};
use wavry_protocol::packet::{self, Content, Packet};
use wavry_protocol::{RelayId, Role, SessionId};

use super::probe::MAX_ADDRESSES;
use super::targets::with_host;

const TIMEOUT: Duration = Duration::from_secs(8);
/// A HELLO that waits too long for its connection is dropped, like any datagram.
const RESEND: Duration = Duration::from_secs(1);

/// A try at one of a relay's TCP addresses.
pub(super) struct Call {
    pub(super) relay_id: RelayId,
    pub(super) place: String,
    pub(super) round_trip: io::Result<Duration>,
}

/// Tries every TCP address of these relays at once.
pub(super) async fn send_hellos(
    link: &Link,
    relays: impl Iterator<Item = &WithFallbacks<SampledRelay>>,
) -> Vec<Call> {
    let mut calls = JoinSet::new();
    for relay in relays {
        for address in relay.fallbacks.tcp.iter().take(MAX_ADDRESSES) {
            calls.spawn(call(link.clone(), relay.inner.relay_id, address.clone()));
        }
    }
    calls.join_all().await
}

async fn call(link: Link, relay_id: RelayId, address: String) -> Call {
    let own = (address != Fallbacks::MASTER).then(|| with_host(&address, link.url().host()));
    let greeted = async {
        match &own {
            Some(address) => greet(Connection::to_relay(address).await?).await,
            None => greet(Connection::to_master(&link).await?).await,
        }
    };
    let late = |_| Err(io::Error::other(format!("no answer in {} s", TIMEOUT.as_secs())));
    let round_trip = timeout(TIMEOUT, greeted).await.unwrap_or_else(late);
    Call { relay_id, place: own.unwrap_or_else(|| "the master's URL".into()), round_trip }
}

async fn greet(mut connection: Connection) -> io::Result<Duration> {
    let (session, began) = (SessionId::random(), Instant::now());
    let is_cookie = |packet: Packet<'_>| {
        packet.header.session == session && matches!(packet.content, Content::Cookie { .. })
    };
    let mut resends = tokio::time::interval(RESEND);
    loop {
        tokio::select! {
            _ = resends.tick() => {
                connection.queue().push(Instant::now(), [&packet::hello(Role::Client, session)[..]]);
            }
            datagrams = connection.recv() => {
                if datagrams?.iter().flat_map(Packet::parse).any(is_cookie) {
                    return Ok(began.elapsed());
                }
            }
        }
    }
}
