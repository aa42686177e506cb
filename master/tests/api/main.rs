//! The master as its callers meet it: a real listener and a real database.

#![cfg(test)]

mod accounts;
mod daemon;
mod database;
mod fleet;
mod http;
mod leases;
mod second_factor;
mod signalling;
mod storage;
mod tls;
mod world;
