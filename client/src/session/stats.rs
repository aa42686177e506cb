//! What a session says of itself.

use std::time::Duration;

use crate::Ending;

/// Where a session stands.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Status {
    /// It is binding to the relay, or shaking hands with the other device.
    Opening,
    /// Both ends have the keys. It stays open through outages.
    Open,
    /// It is over.
    Ended(Ending),
}

/// How a session is doing.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams given to `send`.
    pub sent: u64,
    /// Datagrams that arrived.
    pub received: u64,
    /// Of those, how many were dropped because the program had not read the earlier ones.
    pub overflowed: u64,
    /// Bytes of UDP payload sent to the other end, with headers, padding and cover.
    pub bytes_sent: u64,
    /// Bytes that arrived from it, counted alike.
    pub bytes_received: u64,
    /// Packets from the other end that arrived, of any kind.
    pub packets_received: u64,
    /// Packets from the other end that did not, judging by the gaps in their numbers.
    pub lost: u64,
    /// Leases after the first.
    pub renewals: u64,
    /// Whether the lease has run out and has not been renewed.
    pub lease_expired: bool,
    /// Presentations that a relay has accepted.
    pub bindings: u64,
    /// End-to-end handshakes after the first.
    pub rekeys: u64,
    /// Whether this end sends straight to the other, and not through the relay.
    pub direct: bool,
    /// Whether this end reaches its relay over TCP, and not UDP.
    pub tcp: bool,
    /// The last round trip to the other end.
    pub rtt: Option<Duration>,
    /// The longest datagram that now travels as one packet.
    pub max_unsplit: usize,
    /// The rate past which the relay drops, over both directions.
    pub cap_kbps: Option<u32>,
    /// Whether the session has run into that cap in the last two seconds.
    pub at_cap: bool,
    /// Whether the relay is answering.
    pub bound: bool,
    /// The last round trip to the relay.
    pub relay_rtt: Option<Duration>,
    /// How long until the relay stops, if it has said that it will.
    pub relay_stops_in: Option<Duration>,
    /// How long the other device has been silent. A live one speaks every ten seconds.
    pub peer_silent_for: Duration,
}
