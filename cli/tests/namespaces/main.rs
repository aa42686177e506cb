//! `wavry host` and `wavry connect` behind real NATs, on a network of the test's own.
#![cfg(test)]

#[path = "../../../master/tests/namespaces/network.rs"]
mod network;
mod paths;
mod programs;
mod world;
