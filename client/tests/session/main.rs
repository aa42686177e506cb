//! The session's state machine against the relay's engine, on a virtual network and virtual time.
#![cfg(test)]

mod migration;
mod network;
mod paths;
mod relayed;

use std::net::SocketAddr;
use std::time::Duration;

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}
