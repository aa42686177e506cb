//! The relay's binary, on loopback: alone, and with a real master and the client library.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod command_line;
mod deployment;
mod lacking;
mod moving;
mod peer;
mod process;
mod rotation;
mod standalone;
mod status;
mod streams;
mod systemd;
mod tap;
mod tcp;
mod updates;
mod with_master;
