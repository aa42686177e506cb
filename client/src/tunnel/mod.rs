//! Carries unmodified programs' UDP and TCP through a [`Connection`](crate::Connection).
//!
//! The host calls [`serve`] with the [`Ports`] of its loopback that it offers. The client listens
//! on its own loopback with a [`Forwarder`]. The tunnel takes over the connection's streams, and
//! leaves its datagrams to the program.
//!
//! ```no_run
//! # async fn example(connection: wavry_client::Connection) -> std::io::Result<()> {
//! use wavry_client::tunnel::{Forwarder, Protocol};
//!
//! let mut forwarder = Forwarder::new();
//! forwarder.listen(Protocol::Tcp, 2222, 22)?;
//! let why = forwarder.run(&connection, |port, refusal| eprintln!("{port}: {refusal:?}")).await;
//! # Ok(()) }
//! ```

mod client;
mod connections;
mod control;
mod files;
mod host;
mod limits;
mod notice;
mod ports;
mod tcp;
mod udp;
mod wire;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use self::client::{Forwarder, offered};
pub use self::host::{serve, serve_with_notices};
pub use self::notice::{Limit, Notice, Refusal};
pub use self::ports::{Ports, Protocol};
#[cfg(feature = "fuzz")]
pub(crate) use self::wire::fuzz;

/// The only addresses at which either end listens or connects, in the order in which it tries them.
const LOOPBACKS: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
