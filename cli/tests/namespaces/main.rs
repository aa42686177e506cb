//! `wavry host` and `wavry connect` behind real NATs, on a network of the test's own.
#![cfg(test)]

mod addresses;
mod changes;
mod device;
mod hairpin;
mod mapping;
#[path = "../../../master/tests/namespaces/network.rs"]
mod network;
mod no_udp;
mod paths;
mod programs;
mod proxies;
mod world;
