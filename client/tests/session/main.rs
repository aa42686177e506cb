//! The session's state machine against the relay's engine, on a virtual network and virtual time.
#![cfg(test)]

mod blame;
mod failover;
mod migration;
mod network;
mod paths;
mod relayed;
mod selection;
mod tcp;
mod tcp_leg;

use std::net::SocketAddr;
use std::time::Duration;

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}
