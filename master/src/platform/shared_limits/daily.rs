//! Counts that last a day from their first use, across replicas and restarts.

use sqlx::query;

use crate::base::clock::{Clock, DAY};
use crate::base::db::Tx;
use crate::platform::keys::Keys;

/// Takes one from the quota called `name`, and says whether there was one to take.
pub(crate) async fn take_daily(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    name: &str,
    most: u32,
) -> sqlx::Result<bool> {
    let (id, now) = (keys.pseudonym("quota", name), clock.now());
    query("DELETE FROM daily_quotas WHERE id = $1 AND expires_at <= $2")
        .bind(id.as_str())
        .bind(now.as_millis())
        .execute(&mut **tx)
        .await?;
    let taken = query(
        "INSERT INTO daily_quotas (id, used, expires_at) VALUES ($1, 1, $2) ON CONFLICT (id)
         DO UPDATE SET used = daily_quotas.used + 1 WHERE daily_quotas.used < $3",
    )
    .bind(id)
    .bind((now + DAY).as_millis())
    .bind(i64::from(most))
    .execute(&mut **tx)
    .await?;
    Ok(most > 0 && taken.rows_affected() == 1)
}
