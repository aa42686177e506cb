//! The master as its callers meet it: a real listener and a real database.

#![cfg(test)]

mod accounts;
mod admins;
mod agreement;
mod audit;
mod backup;
mod broken_master;
mod canaries;
mod circle;
mod clocks;
mod credentials;
mod daemon;
mod dashboard;
mod database;
mod every_route;
mod evidence;
mod fleet;
mod http;
mod key_commands;
mod key_login;
mod keys;
mod leases;
mod load;
mod lockout;
mod metrics;
mod moving;
mod outbox;
mod overview;
mod privacy;
mod recovery;
mod relay_sample;
mod replicas;
mod reputation;
mod ring;
mod second_factor;
mod sent_codes;
mod shares;
mod signalling;
mod signatures;
mod signer;
mod step_up;
mod storage;
mod switches;
mod tls;
mod world;
