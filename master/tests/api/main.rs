//! The master as its callers meet it: a real listener and a real database.

#![cfg(test)]

mod accounts;
mod admins;
mod backup;
mod canaries;
mod daemon;
mod database;
mod fleet;
mod http;
mod key_commands;
mod keys;
mod leases;
mod replicas;
mod second_factor;
mod signalling;
mod storage;
mod switches;
mod tls;
mod world;
