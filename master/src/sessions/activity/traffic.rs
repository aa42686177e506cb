//! Turning relays' byte counters into traffic. It is for graphs alone, and moves no score.

use sqlx::{Result, Row, query, query_scalar};

use super::{MINUTE_MS, Sample};
use crate::base::clock::Clock;
use crate::base::db::Tx;
use crate::base::settings::Settings;
use crate::fleet::relays::Relay;

/// After a longer silence, only this last part of the relay's traffic is recorded.
const MAX_SPREAD_MS: i64 = 15 * MINUTE_MS;
/// 1 Tbit/s, which keeps the sums of a whole fleet far from overflow.
const MAX_KBPS: i64 = 1_000_000_000;

/// Records what `relay` has forwarded since its last heartbeat, given its count since it started.
pub(crate) async fn count_traffic(
    clock: &Clock,
    settings: &Settings,
    tx: &mut Tx,
    relay: &Relay,
    bytes: u64,
) -> Result<()> {
    let (id, now) = (relay.relay_id.to_string(), clock.now().as_millis());
    let bytes = i64::try_from(bytes).unwrap_or(i64::MAX);
    let last = query("SELECT * FROM relay_counters WHERE relay_id = $1").bind(id.as_str());
    let last = last.fetch_optional(&mut **tx).await?;
    query(
        "INSERT INTO relay_counters (relay_id, bytes, at) VALUES ($1, $2, $3)
         ON CONFLICT (relay_id) DO UPDATE SET bytes = $2, at = $3",
    )
    .bind(id.as_str())
    .bind(bytes)
    .bind(now)
    .execute(&mut **tx)
    .await?;
    let Some(last) = last else { return Ok(()) };
    let (before, since): (i64, i64) = (last.try_get("bytes")?, last.try_get("at")?);
    // A count that has fallen began again at zero.
    let claimed = if bytes < before { bytes } else { bytes - before };

    let mut kbps = MAX_KBPS;
    if !relay.enrolled && claimed > 0 {
        // A volunteer can claim any count and any capacity, but it cannot grant itself leases.
        let leased = query_scalar(
            "SELECT CAST(COALESCE(SUM(CASE WHEN kbps > 0 THEN kbps ELSE $3 END), 0) AS BIGINT)
             FROM sessions WHERE relay_id = $1 AND expires_at > $2",
        );
        let usual = i64::from(settings.hard_kbps);
        kbps = kbps.min(leased.bind(id).bind(since).bind(usual).fetch_one(&mut **tx).await?);
    }
    let believed = claimed.min(kbps.saturating_mul(now - since) / 8);
    for (minute, bytes) in spread(believed, since, now) {
        let sample = match relay.enrolled {
            true => Sample { enrolled_bytes: bytes, ..Sample::default() },
            false => Sample { volunteer_bytes: bytes, ..Sample::default() },
        };
        sample.add(tx, minute).await?;
    }
    Ok(())
}

/// Shares `bytes` among the minutes from `since` to `now`. Otherwise a steady stream would be drawn
/// as a saw, by how many heartbeats each minute happened to get.
fn spread(bytes: i64, since: i64, now: i64) -> impl Iterator<Item = (i64, i64)> {
    let from = since.max(now - MAX_SPREAD_MS);
    (from / MINUTE_MS..=now / MINUTE_MS).map(|n| n * MINUTE_MS).filter_map(move |minute| {
        let within = now.min(minute + MINUTE_MS) - from.max(minute);
        let share = (i128::from(bytes) * i128::from(within)).checked_div((now - since).into())?;
        (bytes > 0 && within > 0).then_some((minute, i64::try_from(share).ok()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_shared_among_minutes_by_time() {
        let shares = |bytes, since, now| spread(bytes, since, now).collect::<Vec<_>>();
        assert_eq!(shares(300, 50_000, 80_000), [(0, 100), (60_000, 200)]);
        assert_eq!(shares(300, 50_000, 50_000), []);
        assert_eq!(shares(300, 50_000, 40_000), []);
        let after_a_day = shares(1440, 0, 1440 * MINUTE_MS);
        assert!(after_a_day.len() == 15 && after_a_day.iter().all(|&(_, bytes)| bytes == 1));
    }
}
