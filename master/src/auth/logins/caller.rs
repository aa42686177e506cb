//! A login, as its access tokens describe it.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;
use wavry_protocol::{DeviceId, UserId};

use crate::base::error::ApiError;
use crate::base::ids::{DeviceRef, LoginId};
use crate::platform::keys::Claims;

/// A login, and the claims of its access tokens. Taking one from a request checks that the login
/// is live and that its device has signed any change, and counts against the user's limit on calls.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Caller {
    pub(crate) id: LoginId,
    pub(crate) user: UserId,
    pub(crate) device: Option<DeviceId>,
}

impl Claims for Caller {
    const PURPOSE: &str = "wavry-access-v1";
}

fn device_hash(device: DeviceRef) -> Uuid {
    let hash = Sha256::digest(format!("{} {}", device.user, device.id));
    Uuid::from_bytes(std::array::from_fn(|i| hash[i]))
}

/// Whether `id` is of the kind that [`Caller::new`] makes for `device`.
pub(crate) fn is_login_of(id: LoginId, device: DeviceRef) -> bool {
    id == login_id(device, id)
}

fn login_id(device: DeviceRef, random: Uuid) -> LoginId {
    let halves = Uuid::from_u64_pair(device_hash(device).as_u64_pair().0, random.as_u64_pair().1);
    uuid::Builder::from_random_bytes(halves.into_bytes()).into_uuid()
}

impl Caller {
    /// A device's logins share the first half of their ids. So any of them names the device, which
    /// could otherwise take a new login faster than its owner could end one.
    pub(super) fn new(user: UserId, device: Option<DeviceId>) -> Self {
        let random = Uuid::new_v4();
        Self {
            id: device.map_or(random, |id| login_id(DeviceRef { user, id }, random)),
            user,
            device,
        }
    }

    /// The login's id as the API has it.
    pub(super) fn public_id(&self) -> wavry_protocol::LoginId {
        wavry_protocol::LoginId::from_bytes(self.id.into_bytes())
    }

    /// What lockouts count by. A device's logins share it, or each key login would buy more guesses.
    pub(crate) fn lockout_key(&self) -> Uuid {
        self.device().map_or(self.id, device_hash)
    }

    pub(crate) fn device(&self) -> Result<DeviceRef, ApiError> {
        self.device.map(|id| DeviceRef { user: self.user, id }).ok_or_else(|| {
            ApiError::new(403, "device_required", "to stream, log in again and name a device")
        })
    }
}
