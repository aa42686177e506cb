//! An account's devices.

use sqlx::{AnyConnection, Result, Row, query};
use wavry_protocol::api::{Device, Peer};
use wavry_protocol::{DeviceId, Timestamp, UserId};

use crate::db::{Columns, Tx};

/// How many devices an account keeps besides those that are logged in.
const REMEMBERED: i64 = 256;

/// A device of one account. The same key in two accounts is two devices, since anyone can claim
/// a public key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct DeviceRef {
    pub(crate) user: UserId,
    pub(crate) id: DeviceId,
}

impl From<&Peer> for DeviceRef {
    fn from(peer: &Peer) -> Self {
        Self { user: peer.user_id, id: peer.device_id }
    }
}

/// Notes that `device` is logging in.
pub(crate) async fn remember(
    tx: &mut Tx,
    user: UserId,
    device: &Device,
    now: Timestamp,
) -> Result<DeviceId> {
    query(
        "DELETE FROM devices WHERE user_id = $1
         AND id NOT IN (SELECT device_id FROM logins WHERE user_id = $1 AND device_id IS NOT NULL)
         AND id NOT IN (SELECT id FROM devices WHERE user_id = $1 ORDER BY seen_at DESC LIMIT $2)",
    )
    .bind(user.to_string())
    .bind(REMEMBERED)
    .execute(&mut **tx)
    .await?;
    let id = DeviceId::of(&device.noise_key);
    query(
        "INSERT INTO devices (user_id, id, name, noise_key, seen_at) VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (user_id, id) DO UPDATE SET name = $3, seen_at = $5",
    )
    .bind(user.to_string())
    .bind(id.to_string())
    .bind(device.name.as_str())
    .bind(device.noise_key.to_string())
    .bind(now.as_millis())
    .execute(&mut **tx)
    .await?;
    Ok(id)
}

/// The device as the other end of a session is told of it.
pub(crate) async fn peer(db: &mut AnyConnection, device: DeviceRef) -> Result<Peer> {
    let row = query(
        "SELECT users.username, devices.noise_key
         FROM devices JOIN users ON users.id = devices.user_id
         WHERE devices.user_id = $1 AND devices.id = $2",
    )
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .fetch_one(db)
    .await?;
    Ok(Peer {
        user_id: device.user,
        username: row.try_get("username")?,
        device_id: device.id,
        noise_key: row.parse("noise_key")?,
    })
}
