//! Letting a removal go first.
//!
//! An entry names the one before it, so a stolen device that kept adding entries would keep its own
//! removal out of date. Once a removal has lost that race, the ring takes only removals for a while.

use std::time::Duration;

use sqlx::{Result, query};
use wavry_protocol::{DeviceId, Timestamp, UserId};

use crate::base::db::Tx;
use crate::base::ids::DeviceRef;

/// Time to fetch the ring again and send a whole vault. It ends sooner if either device goes.
const WAIT: Duration = Duration::from_secs(60);

pub(super) async fn claim(
    tx: &mut Tx,
    author: DeviceRef,
    target: DeviceId,
    now: Timestamp,
) -> Result<()> {
    query(
        "INSERT INTO pending_removals (user_id, author, target, expires_at)
         SELECT user_id, $2, id, $4 FROM devices WHERE user_id = $1 AND id = $3 AND approved = 1
         ON CONFLICT (user_id, author)
         DO UPDATE SET target = excluded.target, expires_at = excluded.expires_at",
    )
    .bind(author.user.to_string())
    .bind(author.id.to_string())
    .bind(target.to_string())
    .bind((now + WAIT).as_millis())
    .execute(&mut **tx)
    .await
    .map(drop)
}

pub(super) async fn is_claimed(tx: &mut Tx, user: UserId, now: Timestamp) -> Result<bool> {
    // One that ends much later dates from before the clock was set back.
    let claim = query(
        "SELECT author FROM pending_removals
         WHERE user_id = $1 AND expires_at > $2 AND expires_at <= $3 LIMIT 1",
    );
    let claim =
        claim.bind(user.to_string()).bind(now.as_millis()).bind((now + 2 * WAIT).as_millis());
    Ok(claim.fetch_optional(&mut **tx).await?.is_some())
}
