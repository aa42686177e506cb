//! A week of sessions, traffic and failed logins, by the minute. Every replica adds to one table.

mod traffic;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, Result, query};
use tracing::warn;
use utoipa::ToSchema;
use wavry_protocol::Timestamp;

pub(crate) use self::traffic::count_traffic;
use crate::base::clock::DAY;
use crate::base::db::{Columns, Tx};
use crate::platform::core::Core;
use crate::sessions::store;

pub(super) const MINUTE_MS: i64 = 60_000;
const KEPT_DAYS: u32 = 7;
const INTERVAL: Duration = Duration::from_secs(20);

/// What to add to a minute.
#[derive(Default)]
pub(super) struct Sample {
    pub(super) sessions: i64,
    pub(super) enrolled_bytes: i64,
    pub(super) volunteer_bytes: i64,
    pub(super) failed_logins: i64,
}

impl Sample {
    /// Replicas all see the same sessions, so the most is kept. They each see their own heartbeats
    /// and logins, so those add up.
    pub(super) async fn add(&self, db: &mut AnyConnection, at: i64) -> Result<()> {
        query(
            "INSERT INTO activity (at, sessions, enrolled_bytes, volunteer_bytes, failed_logins)
             VALUES ($1, $2, $3, $4, $5) ON CONFLICT (at) DO UPDATE SET
                 sessions = CASE WHEN activity.sessions > $2 THEN activity.sessions ELSE $2 END,
                 enrolled_bytes = activity.enrolled_bytes + $3,
                 volunteer_bytes = activity.volunteer_bytes + $4,
                 failed_logins = activity.failed_logins + $5",
        )
        .bind(at - at % MINUTE_MS)
        .bind(self.sessions)
        .bind(self.enrolled_bytes)
        .bind(self.volunteer_bytes)
        .bind(self.failed_logins)
        .execute(db)
        .await
        .map(drop)
    }
}

pub(crate) async fn run(core: Arc<Core>) {
    while core.pause(INTERVAL).await {
        if let Err(error) = sample(&core).await {
            warn!(%error, "cannot record the service's activity");
        }
    }
    if core.metrics.unsaved_failures.load(Relaxed) > 0 {
        // A database that is away must not hold up the stop.
        let _ = tokio::time::timeout(Duration::from_secs(2), sample(&core)).await;
    }
}

/// Failed logins wait in memory for this, so that a flood of them writes no more than a trickle.
async fn sample(core: &Core) -> Result<()> {
    let (now, failed_logins) = (core.clock.now(), core.metrics.unsaved_failures.load(Relaxed));
    let sessions = store::count_active_sessions(&mut *core.db.read().await?, now).await?;
    if sessions > 0 || failed_logins > 0 {
        let sample = Sample { sessions, failed_logins, ..Sample::default() };
        sample.add(&mut **core.db.write_one().await?, now.as_millis()).await?;
        core.metrics.unsaved_failures.fetch_sub(failed_logins, Relaxed);
    }
    Ok(())
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    let old = query("DELETE FROM activity WHERE at < $1").bind((now - KEPT_DAYS * DAY).as_millis());
    old.execute(&mut **tx).await.map(drop)
}

/// How far back to look.
#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Span {
    Hour,
    #[default]
    Day,
    Week,
}

impl Span {
    /// How many points it has, and how many minutes each covers.
    pub(crate) fn grain(self) -> (i64, i64) {
        match self {
            Self::Hour => (60, 1),
            Self::Day => (96, 15),
            Self::Week => (84, 120),
        }
    }
}

/// What happened in one step of time.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = ActivityPoint)]
pub(crate) struct Point {
    /// When the step begins.
    pub(crate) at: Timestamp,
    /// The most sessions that were seen open at once.
    pub(crate) sessions: u64,
    /// Mean bits a second through enrolled relays; null while heartbeats have yet to tell.
    pub(crate) enrolled_bps: Option<u64>,
    /// The same by volunteers' word, as far as their leases allow.
    pub(crate) volunteer_bps: Option<u64>,
    /// Users' logins that failed.
    pub(crate) failed_logins: u64,
}

/// Oldest first. The last point is the step in progress, in which `sessions` are open now.
pub(crate) async fn points(
    core: &Core,
    db: &mut AnyConnection,
    span: Span,
    sessions: u64,
) -> Result<Vec<Point>> {
    let ((count, minutes), now) = (span.grain(), core.clock.now().as_millis());
    let step = minutes * MINUTE_MS;
    let first = (now / step - count + 1) * step;
    // A minute's traffic is whole only once every relay has reported since its end.
    let heard = now - core.policy().settings.heartbeat_interval_secs.cast_signed() * 1000;
    let settled = heard - heard % MINUTE_MS;

    let rows = query("SELECT * FROM activity WHERE at >= $1 AND at <= $2 ORDER BY at");
    let rows = rows.bind(first).bind(now).fetch_all(db).await?;
    let (mut rows, mut points) = (rows.iter().peekable(), Vec::new());
    for start in (0..count).map(|n| first + n * step) {
        let (mut most, mut failed_logins, mut enrolled, mut volunteer) = (0, 0, 0_u64, 0_u64);
        let end = Timestamp::from_millis(start + step);
        while let Some(row) = rows.next_if(|row| row.time("at").is_ok_and(|at| at < end)) {
            most = row.count("sessions")?.max(most);
            failed_logins += row.count("failed_logins")?;
            if row.time("at")?.as_millis() < settled {
                enrolled = enrolled.saturating_add(row.count("enrolled_bytes")?);
                volunteer = volunteer.saturating_add(row.count("volunteer_bytes")?);
            }
        }
        let seconds = ((settled - start).clamp(0, step) / 1000).unsigned_abs();
        let rate = |bytes: u64| bytes.saturating_mul(8).checked_div(seconds);
        points.push(Point {
            at: Timestamp::from_millis(start),
            sessions: most,
            enrolled_bps: rate(enrolled),
            volunteer_bps: rate(volunteer),
            failed_logins,
        });
    }
    if let Some(last) = points.last_mut() {
        last.sessions = last.sessions.max(sessions);
        last.failed_logins += core.metrics.unsaved_failures.load(Relaxed).unsigned_abs();
    }
    Ok(points)
}
