//! A blind UDP relay. It checks a lease, enforces a replay window and bandwidth caps, and
//! forwards datagrams that it cannot read. `docs/operate/relay.md` is the operator's manual.
//!
//! This library serves the workspace's own binaries. Its interface is not stable.
//!
//! `engine` decides, with no I/O. `net` moves batches. `shard` runs the two on threads.
//! `tcp` serves peers that have no UDP. `control` learns whom to trust, from a master or from the operator.

mod advertising;
mod clock;
mod control;
mod engine;
mod identity;
mod metrics;
mod net;
mod relay;
mod settings;
mod shard;
mod state;
pub mod status;
mod tcp;

#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use engine::simulation::VirtualRelay;
pub use identity::Identity;
pub use relay::Relay;
pub use settings::Settings;

/// The fuzz target for the engine.
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    engine::fuzz::run(input);
}
