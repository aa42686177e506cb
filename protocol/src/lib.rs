//! What Wavry's parts say to each other: relay packets, leases, the key document and the
//! master's API types. `docs/design/protocol.md` specifies the bytes.
//!
//! Nothing here opens a socket or reads a clock.

pub mod api;
pub mod binding;
mod digest;
mod ids;
mod key_document;
mod keys;
pub mod lease;
pub mod packet;
pub mod release;
pub mod ring;
mod secret;
pub mod signing;
mod tag;
mod text;
mod timestamp;
mod window;

pub use ids::{
    DeploymentId, DeviceId, Jti, Kbps, LoginId, RelayId, RingId, Role, SessionId, UserId,
};
pub use key_document::{KeyDocument, KeyDocumentError, KeyStatus, PublishedKey};
pub use keys::{Kid, NoiseKey, NoiseSecret, PublicKey, Signature, SigningKey};
pub use secret::{Secret, random_bytes};
pub use tag::TagKey;
pub use text::{ParseError, is_deceptive, printable};
pub use timestamp::Timestamp;
pub use window::{ReplayWindow, WindowSize};
