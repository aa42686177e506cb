//! The database's half of a [`SharedLimiter`].

use std::fmt::Display;
use std::hash::Hash;
use std::time::Duration;

use sqlx::query;

use crate::base::clock::DAY;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::rate_limits::{SharedLimiter, limited};

const MINUTE_MICROS: i64 = 60_000_000;

impl SharedLimiter {
    /// Counts one call by `caller`, or refuses it.
    pub(crate) async fn charge(
        &self,
        core: &Core,
        caller: impl Hash + Display,
    ) -> Result<(), ApiError> {
        self.local.charge(&caller)?;
        if !core.db.is_shared() {
            return Ok(());
        }
        let (now, cost) = (core.clock.now(), MINUTE_MICROS / i64::from(self.per_minute.max(1)));
        // The day is hashed in, so that an address has no lasting name. Allowances restart with it,
        // and when the rate is changed.
        let day = now.as_millis() / DAY.as_millis() as i64;
        let caller = core
            .keys
            .pseudonym(&format!("{} {} {day}", self.name, self.per_minute), &caller.to_string());
        // One that is whole only in over two minutes dates from before the clock was set back.
        let charged = query(
            "INSERT INTO allowances (caller, whole_at) VALUES ($1, $2 + $3)
             ON CONFLICT (caller) DO UPDATE SET whole_at = $3 +
                CASE WHEN allowances.whole_at BETWEEN $2 AND $2 + 2 * $4 THEN allowances.whole_at ELSE $2 END
             WHERE allowances.whole_at + $3 <= $2 + $4 OR allowances.whole_at > $2 + 2 * $4",
        )
        .bind(caller)
        .bind(now.as_millis() * 1000)
        .bind(cost)
        .bind(MINUTE_MICROS)
        .execute(&mut *core.db.read().await?)
        .await?;
        (charged.rows_affected() == 1)
            .then_some(())
            .ok_or_else(|| limited(Duration::from_micros(cost.unsigned_abs())))
    }
}

/// Forgets the shared allowances that are whole again. It runs outside the write lock, as charges do.
pub(crate) async fn sweep_allowances(core: &Core) -> sqlx::Result<()> {
    let whole = query("DELETE FROM allowances WHERE whole_at < $1")
        .bind(core.clock.now().as_millis() * 1000);
    if core.db.is_shared() {
        whole.execute(&mut *core.db.read().await?).await?;
    }
    Ok(())
}
