//! Scheduled work, which runs once however many replicas there are.

use std::time::Duration;

use sqlx::{query, query_scalar};
use wavry_protocol::Timestamp;

use crate::base::db::{Db, Tx};

pub(crate) async fn last_ran(db: &Db, name: &str) -> sqlx::Result<Option<Timestamp>> {
    let ran_at = query_scalar("SELECT ran_at FROM jobs WHERE name = $1").bind(name);
    Ok(ran_at.fetch_optional(&mut *db.read().await?).await?.map(Timestamp::from_millis))
}

/// Whether the job should run now, in which case it counts as run if `tx` commits.
pub(crate) async fn is_due(
    tx: &mut Tx,
    name: &str,
    interval: Duration,
    now: Timestamp,
) -> sqlx::Result<bool> {
    // A little early counts, since each replica's timer has the same interval. So does a last run
    // far in the future, which means that the clock was wrong.
    let claimed = query(
        "INSERT INTO jobs (name, ran_at) VALUES ($1, $2) ON CONFLICT (name)
         DO UPDATE SET ran_at = $2 WHERE jobs.ran_at <= $3 OR jobs.ran_at > $4",
    )
    .bind(name)
    .bind(now.as_millis())
    .bind((now - interval.mul_f64(0.9)).as_millis())
    .bind((now + interval).as_millis())
    .execute(&mut **tx)
    .await?;
    Ok(claimed.rows_affected() == 1)
}
