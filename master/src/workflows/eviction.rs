//! Ending logins together with their devices' sessions.

use sqlx::{Result, query};
use wavry_protocol::{Timestamp, UserId};

use crate::auth::devices;
use crate::auth::logins::{self, Caller};
use crate::base::db::{Columns, Tx};
use crate::base::ids::{DeviceRef, LoginId};
use crate::sessions::revocation;

/// Ends the `chosen` among `user`'s logins as [`cut_off`] does, and says how many. Their devices
/// must give the password to log in again.
pub(crate) async fn evict_logins(
    tx: &mut Tx,
    user: UserId,
    chosen: impl Fn(LoginId) -> bool,
    now: Timestamp,
) -> Result<usize> {
    let mut ended = logins::all_of(tx, user, now).await?;
    ended.retain(|login| chosen(login.id));
    // Sessions first, so that peers hear of it before their sockets go with their logins.
    for login in &ended {
        let Ok(device) = login.device() else { continue };
        revocation::revoke_device(tx, device, now).await?;
        devices::allow_key_login(tx, device, false).await?;
    }
    for &login in &ended {
        logins::end(tx, login).await?;
    }
    Ok(ended.len())
}

/// Ends `login` and revokes its device's sessions, which the other peer's renewals would keep going.
pub(super) async fn cut_off(tx: &mut Tx, login: Caller, now: Timestamp) -> Result<()> {
    if let Ok(device) = login.device()
        && logins::is_live(tx, login.id, now).await?
    {
        revocation::revoke_device(tx, device, now).await?;
    }
    logins::end(tx, login).await
}

/// Revokes the sessions of each of `user`'s devices that has no login. Its logins may have ended
/// earlier, by logging out, while the other peer went on renewing.
pub(super) async fn revoke_logged_out(tx: &mut Tx, user: UserId, now: Timestamp) -> Result<()> {
    let devices = query(
        "SELECT id FROM devices WHERE user_id = $1 AND id NOT IN (SELECT device_id FROM logins
         WHERE user_id = $1 AND device_id IS NOT NULL AND expires_at > $2)",
    )
    .bind(user.to_string())
    .bind(now.as_millis())
    .fetch_all(&mut **tx)
    .await?;
    for device in devices {
        revocation::revoke_device(tx, DeviceRef { user, id: device.parse("id")? }, now).await?;
    }
    Ok(())
}

/// Ends a device's sessions and logins, and forgets it. If `for_good`, its keys are refused.
pub(crate) async fn remove_device(
    tx: &mut Tx,
    device: DeviceRef,
    for_good: bool,
    now: Timestamp,
) -> Result<()> {
    let about =
        |statement| query(statement).bind(device.user.to_string()).bind(device.id.to_string());
    revocation::revoke_device(tx, device, now).await?;
    let logins = about("SELECT id FROM logins WHERE user_id = $1 AND device_id = $2")
        .fetch_all(&mut **tx)
        .await?;
    let logins = logins.iter().map(|row| row.parse("id")).collect::<Result<Vec<LoginId>>>()?;
    evict_logins(tx, device.user, |login| logins.contains(&login), now).await?;
    if for_good {
        about("INSERT INTO refused_devices (user_id, id, name, noise_key, seen_at)
             SELECT user_id, id, name, noise_key, seen_at FROM devices WHERE user_id = $1 AND id = $2").execute(&mut **tx).await?;
    }
    about("DELETE FROM devices WHERE user_id = $1 AND id = $2").execute(&mut **tx).await.map(drop)
}
