//! An account's devices.

use serde::Serialize;
use sqlx::{AnyConnection, Result, Row, query};
use utoipa::ToSchema;
use wavry_protocol::api::{Device, Peer};
use wavry_protocol::{DeviceId, NoiseKey, PublicKey, Timestamp, UserId};

use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::platform::keys::Keys;

/// How many devices an account keeps besides those that are logged in or in its ring.
const REMEMBERED: i64 = 256;

impl DeviceRef {
    /// From a row that has its `username` and `noise_key`.
    pub(crate) fn peer(self, row: &sqlx::any::AnyRow) -> Result<Peer> {
        let (username, noise_key) = (row.try_get("username")?, row.parse("noise_key")?);
        Ok(Peer { user_id: self.user, username, device_id: self.id, noise_key })
    }

    /// Records outlast a session by months, so they do not say in clear who spoke with whom.
    pub(crate) fn pseudonym(self, keys: &Keys) -> String {
        keys.pseudonym("device", &format!("{} {}", self.user, self.id))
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
        "DELETE FROM devices WHERE user_id = $1 AND approved = 0
         AND id NOT IN (SELECT device_id FROM logins WHERE user_id = $1 AND device_id IS NOT NULL)
         AND id NOT IN (SELECT id FROM devices WHERE user_id = $1 ORDER BY seen_at DESC LIMIT $2)",
    )
    .bind(user.to_string())
    .bind(REMEMBERED)
    .execute(&mut **tx)
    .await?;
    let id = device.id();
    query(
        "INSERT INTO devices (user_id, id, name, noise_key, seen_at, signing_key)
         VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (user_id, id) DO UPDATE
         SET name = $3, seen_at = $5",
    )
    .bind(user.to_string())
    .bind(id.to_string())
    .bind(device.name.as_str())
    .bind(device.noise_key.to_string())
    .bind(now.as_millis())
    .bind(device.signing_key.to_string())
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
    device.peer(&row)
}

pub(crate) async fn signing_key(db: &mut AnyConnection, device: DeviceRef) -> Result<PublicKey> {
    query("SELECT signing_key FROM devices WHERE user_id = $1 AND id = $2")
        .bind(device.user.to_string())
        .bind(device.id.to_string())
        .fetch_one(db)
        .await?
        .parse("signing_key")
}

/// A device that has logged in.
#[derive(Serialize, ToSchema)]
pub(crate) struct KnownDevice {
    /// The fingerprint of its key.
    pub(crate) device_id: DeviceId,
    /// What it calls itself.
    name: String,
    /// Its public key.
    noise_key: NoiseKey,
    /// When it last gave the password.
    last_login_at: Timestamp,
    /// Whether it was removed, or an admin has retired its key.
    refused: bool,
}

pub(crate) async fn list(db: &mut AnyConnection, user: UserId) -> Result<Vec<KnownDevice>> {
    let mut devices = Vec::new();
    for (statement, refused) in [
        ("SELECT * FROM devices WHERE user_id = $1 ORDER BY seen_at DESC", false),
        ("SELECT * FROM refused_devices WHERE user_id = $1 ORDER BY seen_at DESC", true),
    ] {
        for row in query(statement).bind(user.to_string()).fetch_all(&mut *db).await? {
            devices.push(KnownDevice {
                device_id: row.parse("id")?,
                name: row.try_get("name")?,
                noise_key: row.parse("noise_key")?,
                last_login_at: row.time("seen_at")?,
                refused,
            });
        }
    }
    Ok(devices)
}

pub(crate) async fn is_known(db: &mut AnyConnection, device: DeviceRef) -> Result<bool> {
    has_row(db, "SELECT id FROM devices WHERE user_id = $1 AND id = $2", device).await
}

pub(crate) async fn is_member(db: &mut AnyConnection, device: DeviceRef) -> Result<bool> {
    has_row(db, "SELECT id FROM devices WHERE user_id = $1 AND id = $2 AND approved = 1", device)
        .await
}

pub(crate) async fn is_refused(db: &mut AnyConnection, device: DeviceRef) -> Result<bool> {
    has_row(db, "SELECT id FROM refused_devices WHERE user_id = $1 AND id = $2", device).await
}

/// The answer to a device that [`is_refused`].
pub(crate) fn revoked() -> ApiError {
    let detail = "this device's key has been removed from the account; run `wavry login`, which \
                  makes a new one";
    ApiError::new(403, "device_revoked", detail)
}

async fn has_row(db: &mut AnyConnection, select: &'static str, device: DeviceRef) -> Result<bool> {
    let select = query(select).bind(device.user.to_string()).bind(device.id.to_string());
    Ok(select.fetch_optional(db).await?.is_some())
}

/// Marks a device as in the ring, and says whether there is such a device.
pub(crate) async fn approve(tx: &mut Tx, device: DeviceRef) -> Result<bool> {
    let update =
        query("UPDATE devices SET approved = 1, consent = NULL WHERE user_id = $1 AND id = $2");
    let update = update.bind(device.user.to_string()).bind(device.id.to_string());
    Ok(update.execute(&mut **tx).await?.rows_affected() == 1)
}

/// Retires every device of `user` for good, and says how many. Their sessions and host names go
/// too, so a lease that is waiting for consent finds no device to be issued to.
pub(crate) async fn refuse_all(tx: &mut Tx, user: UserId) -> Result<u64> {
    query(
        "INSERT INTO refused_devices (user_id, id, name, noise_key, seen_at)
         SELECT user_id, id, name, noise_key, seen_at FROM devices WHERE user_id = $1",
    )
    .bind(user.to_string())
    .execute(&mut **tx)
    .await?;
    let devices = query("DELETE FROM devices WHERE user_id = $1").bind(user.to_string());
    Ok(devices.execute(&mut **tx).await?.rows_affected())
}

pub(crate) async fn allow_key_login(
    tx: &mut Tx,
    device: DeviceRef,
    allowed: bool,
) -> sqlx::Result<()> {
    query("UPDATE devices SET key_login = $1 WHERE user_id = $2 AND id = $3")
        .bind(i64::from(allowed))
        .bind(device.user.to_string())
        .bind(device.id.to_string())
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// Takes the right from all of `user`'s devices but one, whether or not they are logged in.
pub(crate) async fn withdraw_key_logins(
    tx: &mut Tx,
    user: UserId,
    except: Option<DeviceId>,
) -> sqlx::Result<()> {
    query("UPDATE devices SET key_login = 0 WHERE user_id = $1 AND id != $2")
        .bind(user.to_string())
        .bind(except.map(|id| id.to_string()).unwrap_or_default())
        .execute(&mut **tx)
        .await
        .map(drop)
}
