//! What the master remembers of a device in order to score its requests.

use sqlx::{AnyConnection, Result, Row, query};

use super::risk::{DeviceProfile, RiskSignals};
use crate::auth::logins::Caller;
use crate::base::clock::Clock;
use crate::base::db::{Columns, Tx};
use crate::base::ids::DeviceRef;
use crate::platform::audit::{self, Salts};
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;

/// Also says whether [`note`] would change nothing that is scored.
pub(super) async fn read(
    clock: &Clock,
    keys: &Keys,
    db: &mut AnyConnection,
    caller: Caller,
    origin: Origin,
    kbps: Option<u32>,
) -> Result<(RiskSignals, bool)> {
    let (now, device) = (clock.now(), caller.device().ok());
    let row = query(
        "SELECT first_seen_at, address, address_at, since_recovery,
             (SELECT COUNT(*) FROM recovery_codes WHERE user_id = CAST($1 AS TEXT) AND saved = 1)
                 AS saved,
             (SELECT salt FROM daily_salts WHERE day = $3) AS today,
             (SELECT salt FROM daily_salts WHERE day = $3 - 1) AS yesterday
         FROM (SELECT 1) AS one LEFT JOIN device_habits
         ON user_id = CAST($1 AS TEXT) AND device_id = CAST($2 AS TEXT)",
    )
    .bind(caller.user.to_string())
    .bind(device.map(|device| device.id.to_string()).unwrap_or_default())
    .bind(audit::day(now))
    .fetch_one(db)
    .await?;
    let unknown = RiskSignals {
        device: DeviceProfile::default(),
        kbps,
        codes_saved: row.count("saved")? > 0,
    };
    let Some((device, address)) = device.zip(row.try_get::<Option<String>, _>("address")?) else {
        return Ok((unknown, false));
    };
    let here = Salts::of(&row)?.pseudonyms(keys, &place(device, origin));
    let known = DeviceProfile {
        age: now.since(row.time("first_seen_at")?),
        since_recovery: row.try_get::<Option<i64>, _>("since_recovery")?.map(i64::unsigned_abs),
        // Once its salt is gone, nobody can tell what the last address was.
        changed_address: Salts::reach(row.time("address_at")?, now) && !here.contains(&address),
    };
    Ok((
        RiskSignals { device: known, ..unknown },
        here[0] == address && known.since_recovery.is_none(),
    ))
}

/// Notes that `device` is at `origin`, and has made so many more `operations`.
pub(super) async fn note(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    device: DeviceRef,
    origin: Origin,
    operations: i64,
) -> Result<()> {
    let now = clock.now();
    query(
        "INSERT INTO device_habits (user_id, device_id, first_seen_at, address, address_at)
         VALUES ($1, $2, $3, $4, $3) ON CONFLICT (user_id, device_id) DO UPDATE
         SET address = $4, address_at = $3, since_recovery = device_habits.since_recovery + $5",
    )
    .bind(device.user.to_string())
    .bind(device.id.to_string())
    .bind(now.as_millis())
    .bind(audit::pseudonym(keys, tx, now, &place(device, origin)).await?)
    .bind(operations)
    .execute(&mut **tx)
    .await
    .map(drop)
}

/// Notes that `device` has just come in by recovery.
pub(crate) async fn note_recovery(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    device: DeviceRef,
    origin: Origin,
) -> Result<()> {
    note(clock, keys, tx, device, origin, 0).await?;
    let mark =
        query("UPDATE device_habits SET since_recovery = 0 WHERE user_id = $1 AND device_id = $2");
    mark.bind(device.user.to_string())
        .bind(device.id.to_string())
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// The device is hashed in, so that the table does not show who shares an address.
fn place(device: DeviceRef, origin: Origin) -> String {
    format!("habit {} {} {}", device.user, device.id, origin.source())
}
