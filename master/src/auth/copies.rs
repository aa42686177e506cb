//! Noticing that a device's key is in use from two folders, as when a disk image was copied.
//!
//! A device has one login, so each copy's key login ends the other's. Programs that share a folder
//! take each other's logins from it, and never do that.

use serde::Deserialize;
use sqlx::{Result, query_scalar};
use tracing::warn;
use utoipa::IntoParams;
use wavry_protocol::api::Signal;

use crate::base::bus::{Event, Topic};
use crate::base::clock::{Clock, HOUR};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::{DeviceRef, LoginId};
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::keys::Keys;
use crate::platform::shared_limits;

/// The audit trail's event, and the error's code.
pub(crate) const EVENT: &str = "device_copied";
/// In an hour. A lost answer to a key login, or a restored database, looks the same once.
const TOLERATED: u32 = 2;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct PreviousLogin {
    /// The id of the login that this program was using, and that is still the latest in its folder.
    #[param(value_type = Option<String>)]
    previous: Option<LoginId>,
}

impl PreviousLogin {
    /// Counts it if the caller's login was replaced from elsewhere, and says whether that keeps
    /// happening.
    pub(super) async fn shows_a_copy(
        &self,
        clock: &Clock,
        keys: &Keys,
        tx: &mut Tx,
        device: DeviceRef,
    ) -> Result<bool> {
        let Some(previous) = self.previous else { return Ok(false) };
        let other: Option<String> = query_scalar(
            "SELECT id FROM logins WHERE user_id = $1 AND device_id = $2 AND id != $3",
        )
        .bind(device.user.to_string())
        .bind(device.id.to_string())
        .bind(previous.to_string())
        .fetch_optional(&mut **tx)
        .await?;
        let subject = format!("displaced {} {}", device.user, device.id);
        Ok(other.is_some()
            && shared_limits::take_in_window(clock, keys, tx, &subject, TOLERATED, HOUR)
                .await?
                .is_some())
    }
}

/// Tells the device's open sockets and, once an hour, the admin. `sign` is what gave it away.
pub(crate) async fn report(core: &Core, tx: &mut Tx, device: DeviceRef, sign: &str) -> Result<()> {
    tx.publish(Topic::Device(device), Event::from(Signal::Error(device_copied().into())));
    if !shared_limits::is_first_this_hour(
        &core.clock,
        &core.keys,
        tx,
        &format!("{EVENT} {} {}", device.user, device.id),
    )
    .await?
    {
        return Ok(());
    }
    warn!(
        user = %device.user,
        "it seems that a device's folder has been copied, as {sign}; its owner should run \
         `wavry login --new-device` on the copy"
    );
    let record =
        Record::new(Class::Auth, EVENT).by(device.user).about(device.pseudonym(&core.keys));
    let detail = format!("{sign}; run `wavry login --new-device` on the copy");
    record.detail(detail).write(&core.audit, tx).await
}

pub(super) fn device_copied() -> ApiError {
    let detail = "it seems that this device's folder has been copied, and both are in use; on the \
                  copy, run `wavry login --new-device`, or if you made no copy, remove this device \
                  from another one";
    ApiError::new(409, EVENT, detail)
}
