//! Streams datagrams between two devices, end-to-end encrypted, through a Wavry relay.
//!
//! Log in for a [`Client`]; an account's first device must [approve](Client::approve_device) the
//! others. One device calls [`Client::host`] and accepts; the other calls
//! [`Client::connect`]. Each gets a [`Connection`], which renews its lease and finds its way back
//! after a change of address or a relay's restart.
//!
//! ```no_run
//! # async fn example() -> Result<(), wavry_client::Error> {
//! use wavry_client::{Client, Home};
//!
//! let client = Client::open(Home::locate()?)?; // as saved by `wavry login`
//! let connection = client.connect("desk").await?;
//! connection.send(b"hello").await?;
//! let answer = connection.recv().await?;
//! # Ok(()) }
//! ```
//!
//! A program with its own event loop, or its own backend for leases, can drive a
//! [`session::Session`], which does no I/O.

mod account;
mod client;
mod connection;
mod device;
mod devices;
mod distrust;
mod driver;
mod error;
mod factors;
mod feedback;
mod home;
mod key_file;
mod limits;
mod listener;
mod login;
mod offers;
mod options;
mod pipe;
pub mod port_mapping;
mod recovery;
pub mod session;
mod sharing;
mod signalling;
mod streams;
mod trust;
pub mod tunnel;

pub use bytes::Bytes;
pub use client::Client;
pub use connection::Connection;
pub use device::Device;
pub use devices::{DeviceInfo, Devices, Removal};
pub use distrust::Distrust;
pub use error::{Ending, Error};
pub use home::Home;
pub use listener::Listener;
pub use login::Credentials;
pub use offers::Offer;
pub use options::Options;
pub use streams::Stream;
pub use wavry_link::{Link, LinkError, MasterUrl, Request};
pub use wavry_protocol as protocol;
pub use wavry_protocol::api::{Factor, Peer, ReachableHost, RingMark, Share};
pub use wavry_protocol::ring::RingError;
pub use wavry_protocol::{DeviceId, RingId, Secret};

/// The fuzz target for what the other device sends.
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    tunnel::fuzz(input);
    session::fuzz::run(input);
}

/// The fuzz target for what another member stores in the vault, and inputs to start from.
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use trust::fuzz::{run as fuzz_vault, samples as vault_samples};
