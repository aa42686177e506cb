//! The ids that only the master uses.

use std::hash::Hash;

use serde::Serialize;
use uuid::Uuid;
use wavry_protocol::api::Peer;
use wavry_protocol::{DeviceId, UserId};

pub(crate) type LoginId = Uuid;

pub(crate) type SocketId = Uuid;

/// A device of one account. The same key in two accounts is two devices, since anyone can claim
/// a public key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, serde::Deserialize)]
pub(crate) struct DeviceRef {
    pub(crate) user: UserId,
    pub(crate) id: DeviceId,
}

impl From<&Peer> for DeviceRef {
    fn from(peer: &Peer) -> Self {
        Self { user: peer.user_id, id: peer.device_id }
    }
}
