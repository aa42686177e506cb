//! The master as its callers meet it: a real listener and a real database.

#![cfg(test)]

mod accounts;
mod admins;
mod backup;
mod daemon;
mod database;
mod fleet;
mod http;
mod leases;
mod replicas;
mod second_factor;
mod signalling;
mod storage;
mod switches;
mod tls;
mod world;
