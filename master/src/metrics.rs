//! What the metrics address reports.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};
use wavry_protocol::Timestamp;
use wavry_service::monitor::{self, Monitored};

use crate::app::App;
use crate::fleet::{self, RelayState};
use crate::{keys, leases};

const NO_REGION: &str = "unknown";
const MAX_REGIONS: usize = 64;
/// In seconds. The alert's threshold is one of them, so that it is not interpolated.
const REQUEST_TIMES: [f64; 12] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
/// Under Prometheus's time-out, so that a silent database is not taken for a dead master.
const GAUGE_PATIENCE: Duration = Duration::from_secs(8);
const LINKS: [&str; 2] = ["online", "offline"];

pub(crate) struct Metrics {
    registry: Registry,
    auth_attempts: IntCounterVec,
    /// Failed logins that the history of activity has yet to take.
    pub(crate) unsaved_failures: AtomicI64,
    leases_issued: IntCounterVec,
    regions: dashmap::DashSet<String>,
    sessions_active: IntGauge,
    relays_by_state: IntGaugeVec,
    relays_trusted: IntGaugeVec,
    database_up: IntGauge,
    signing_key_expiry: IntGauge,
    signing_key_handover: IntGauge,
    canary_last_trip: IntGauge,
    root_key_needed: IntGauge,
    tasks: IntGauge,
    pub(crate) canary_trips: IntCounter,
    pub(crate) connections: IntGauge,
    pub(crate) password_hashes: IntCounter,
    pub(crate) rate_limited: IntCounter,
    pub(crate) request_time: Histogram,
    pub(crate) unsigned_requests: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(to: &Registry, metric: C) -> prometheus::Result<C> {
            to.register(Box::new(metric.clone())).map(|()| metric)
        }

        let registry = Registry::new_custom(Some("wavry_master".into()), None)?;
        let counter = |name, help| add(&registry, IntCounter::new(name, help)?);
        let gauge = |name, help| add(&registry, IntGauge::new(name, help)?);
        let counters = |name, help, label| {
            add(&registry, IntCounterVec::new(Opts::new(name, help), &[label])?)
        };
        let relays = Opts::new("relays_by_state", "Registered relays");
        let trusted = Opts::new("relays_trusted", "Enrolled and active relays");
        let request_time = HistogramOpts::new(
            "request_duration_seconds",
            "Time to answer, less Argon2id and waits for callers, hosts and couriers",
        );
        let metrics = Self {
            auth_attempts: counters("auth_attempts_total", "Logins tried", "result")?,
            unsaved_failures: AtomicI64::new(0),
            leases_issued: counters("leases_issued_total", "Leases and renewals", "region")?,
            regions: Default::default(),
            sessions_active: gauge("sessions_active", "Open sessions with an unexpired lease")?,
            relays_by_state: add(&registry, IntGaugeVec::new(relays, &["state"])?)?,
            relays_trusted: add(&registry, IntGaugeVec::new(trusted, &["link"])?)?,
            database_up: gauge("database_up", "1 if this scrape could use the database and keys")?,
            request_time: add(
                &registry,
                Histogram::with_opts(request_time.buckets(REQUEST_TIMES.into()))?,
            )?,
            signing_key_handover: gauge(
                "signing_key_handover_timestamp_seconds",
                "When the next signing key takes over; 0 if there is none to",
            )?,
            canary_last_trip: gauge(
                "canary_last_trip_timestamp_seconds",
                "When a canary token was last used, at any replica; 0 if none has been",
            )?,
            signing_key_expiry: gauge(
                "signing_key_expiry_timestamp_seconds",
                "When relays stop accepting the key that signs now; 0 if none does",
            )?,
            root_key_needed: gauge(
                "root_key_needed_timestamp_seconds",
                "When the root key must have signed more keys; 0 while it is online",
            )?,
            tasks: gauge("tasks", "Asynchronous tasks that are alive")?,
            canary_trips: counter("canary_trips_total", "Uses of a canary token")?,
            connections: gauge("connections", "Open connections, WebSockets included")?,
            password_hashes: counter("password_hashes_total", "Argon2id hashes computed")?,
            rate_limited: counter("rate_limited_total", "Requests answered with 429")?,
            unsigned_requests: counter("unsigned_requests_total", "Served only because of `warn`")?,
            registry,
        };
        for result in ["success", "fail"] {
            metrics.auth_attempts.with_label_values(&[result]);
        }
        for state in RelayState::ALL {
            metrics.relays_by_state.with_label_values(&[state.name()]);
        }
        for link in LINKS {
            metrics.relays_trusted.with_label_values(&[link]);
        }
        metrics.leases_in(None);
        Ok(metrics)
    }

    pub(crate) fn auth_attempt(&self, success: bool) {
        self.auth_attempts.with_label_values(&[if success { "success" } else { "fail" }]).inc();
        self.unsaved_failures.fetch_add(i64::from(!success), Ordering::Relaxed);
    }

    pub(crate) fn lease_issued(&self, region: Option<&str>) {
        self.leases_in(region).inc();
    }

    fn leases_in(&self, region: Option<&str>) -> IntCounter {
        if let Some(region) = region.filter(|_| self.regions.len() < MAX_REGIONS) {
            self.regions.insert(region.to_owned());
        }
        let region = region.filter(|region| self.regions.contains(*region)).unwrap_or(NO_REGION);
        self.leases_issued.with_label_values(&[region])
    }
}

async fn read_gauges(app: &App) -> sqlx::Result<()> {
    app.db.check_writes(app.clock.now()).await?;
    let keys = keys::Status::read(app).await?;
    let seconds = |time: Option<Timestamp>| time.map_or(0, |time| time.as_millis() / 1000);
    app.metrics.signing_key_expiry.set(seconds(keys.signing_expires));
    app.metrics.root_key_needed.set(seconds(keys.root_needed_by));
    app.metrics.signing_key_handover.set(seconds(keys.handover()));
    let mut db = app.db.read().await?;
    app.metrics.canary_last_trip.set(seconds(keys::last_canary_trip(&mut db).await?));
    let (online, offline) =
        fleet::count_trusted(&mut db, &app.policy().settings, app.clock.now()).await?;
    for (link, count) in LINKS.into_iter().zip([online, offline]) {
        app.metrics.relays_trusted.with_label_values(&[link]).set(count);
    }
    // A counter that began above zero would hide its first leases from `rate`.
    for region in fleet::trusted_regions(&mut db).await? {
        app.metrics.leases_in(Some(&region));
    }
    app.metrics.sessions_active.set(leases::count_active(&mut db, app.clock.now()).await?);
    for state in RelayState::ALL {
        let count = fleet::count_in(&mut db, state, app.clock.now()).await?;
        app.metrics.relays_by_state.with_label_values(&[state.name()]).set(count);
    }
    Ok(())
}

impl Monitored for App {
    async fn gather(&self) -> Vec<MetricFamily> {
        // With the database away the gauges keep their last values.
        let read = tokio::time::timeout(GAUGE_PATIENCE, read_gauges(self)).await;
        self.metrics.database_up.set(matches!(read, Ok(Ok(()))).into());
        self.metrics.tasks.set(monitor::live_tasks());
        self.metrics.registry.gather()
    }

    async fn readiness(&self) -> Result<(), &'static str> {
        if self.stop.is_cancelled() {
            return Err("stopping");
        }
        if !self.keys.can_sign(self.clock.now()) {
            return Err("the signing key is not valid at this time");
        }
        crate::accounts::any(&self.db).await.map_err(|_| "the database does not answer")?;
        self.db.check_writes(self.clock.now()).await.map_err(|_| "the database takes no writes")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relays_cannot_add_series_without_end() {
        let metrics = Metrics::new().unwrap();
        (0..1000).for_each(|n| metrics.lease_issued(Some(&n.to_string())));
        assert_eq!(metrics.leases_issued.collect()[0].get_metric().len(), MAX_REGIONS + 1);
    }
}
