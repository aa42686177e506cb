//! Health checks: probes and synthetic sessions, which find out how a relay behaves without taking
//! its word.

mod addresses;
mod checks;
mod finding;
mod measure;
mod probe;
mod schedule;
mod synthetic;
mod tcp;
mod transport;
mod tries;

use sqlx::query;
use wavry_protocol::Timestamp;

pub(crate) use self::checks::run;
pub(crate) use self::finding::Finding;
pub(crate) use self::schedule::{Check, Schedule};
use crate::base::db::Tx;

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    for (statement, before) in [
        ("DELETE FROM daily_quotas WHERE expires_at < $1", now),
        ("DELETE FROM tried_addresses WHERE tried_at < $1", now - tries::MEMORY),
    ] {
        query(statement).bind(before.as_millis()).execute(&mut **tx).await?;
    }
    Ok(())
}
