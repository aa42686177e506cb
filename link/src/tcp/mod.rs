//! A relay's datagrams inside a WebSocket, for networks that let no UDP through.
//! `docs/design/protocol.md` specifies the bytes.
//!
//! TCP would queue without limit, in the kernel, in proxies and at the bottleneck. So each end
//! acknowledges what it has read, the other keeps no more on the way than arrives promptly, and
//! what cannot go waits in a [`Queue`] that drops the oldest.

mod connection;
mod framing;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod open;
mod queue;
mod state;
#[cfg(test)]
mod tests;
mod window;

pub use self::connection::{Connection, Stream};
pub use self::framing::Datagrams;
pub use self::queue::Queue;

/// Where the WebSocket is, at a relay's own port and under a master's URL.
pub const PATH: &str = "/v1/relay";
