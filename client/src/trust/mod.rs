//! Which devices this one trusts, decided from signed rings and not from the master's word.
//!
//! `known` is what a device has verified, `replay` checks what the master serves against that,
//! and `vault` seals what an account's devices share. `account::rings` talks to the master.

mod extensions;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod known;
mod own;
mod replay;
mod state;
mod vault;

pub(crate) use self::known::Seen;
pub(crate) use self::own::OwnRing;
pub(crate) use self::replay::{Expected, Replay};
pub(crate) use self::state::{Trust, TrustGuard};
pub(crate) use self::vault::{Vault, key_of};
