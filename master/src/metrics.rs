//! What the metrics address reports.

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};
use wavry_protocol::Timestamp;
use wavry_service::monitor::Monitored;

use crate::app::App;
use crate::fleet::{self, RelayState};
use crate::{keys, leases};

const NO_REGION: &str = "unknown";
const MAX_REGIONS: usize = 64;

pub(crate) struct Metrics {
    registry: Registry,
    auth_attempts: IntCounterVec,
    leases_issued: IntCounterVec,
    regions: dashmap::DashSet<String>,
    sessions_active: IntGauge,
    relays_by_state: IntGaugeVec,
    signing_key_expiry: IntGauge,
    root_key_needed: IntGauge,
    pub(crate) canary_trips: IntCounter,
    pub(crate) connections: IntGauge,
    pub(crate) password_hashes: IntCounter,
    pub(crate) rate_limited: IntCounter,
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
        let metrics = Self {
            auth_attempts: counters("auth_attempts_total", "Logins tried", "result")?,
            leases_issued: counters("leases_issued_total", "Leases and renewals", "region")?,
            regions: Default::default(),
            sessions_active: gauge("sessions_active", "Open sessions with an unexpired lease")?,
            relays_by_state: add(&registry, IntGaugeVec::new(relays, &["state"])?)?,
            signing_key_expiry: gauge(
                "signing_key_expiry_timestamp_seconds",
                "When relays stop accepting the key that signs now; 0 if none does",
            )?,
            root_key_needed: gauge(
                "root_key_needed_timestamp_seconds",
                "When the root key must have signed more keys; 0 while it is online",
            )?,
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
        metrics.leases_issued.with_label_values(&[NO_REGION]);
        Ok(metrics)
    }

    pub(crate) fn auth_attempt(&self, success: bool) {
        self.auth_attempts.with_label_values(&[if success { "success" } else { "fail" }]).inc();
    }

    pub(crate) fn lease_issued(&self, region: Option<&str>) {
        if let Some(region) = region.filter(|_| self.regions.len() < MAX_REGIONS) {
            self.regions.insert(region.to_owned());
        }
        let region = region.filter(|region| self.regions.contains(*region)).unwrap_or(NO_REGION);
        self.leases_issued.with_label_values(&[region]).inc();
    }
}

async fn read_gauges(app: &App) -> sqlx::Result<()> {
    let keys = keys::Status::read(app).await?;
    let seconds = |time: Option<Timestamp>| time.map_or(0, |time| time.as_millis() / 1000);
    app.metrics.signing_key_expiry.set(seconds(keys.signing_expires));
    app.metrics.root_key_needed.set(seconds(keys.root_needed_by));
    let mut db = app.db.read().await?;
    app.metrics.sessions_active.set(leases::count_active(&mut db, app.clock.now()).await?);
    for state in RelayState::ALL {
        let count = fleet::count_in(&mut db, state, app.clock.now()).await?;
        app.metrics.relays_by_state.with_label_values(&[state.name()]).set(count);
    }
    Ok(())
}

impl Monitored for App {
    async fn gather(&self) -> Vec<MetricFamily> {
        // With the database away the gauges keep their last values, and readiness says why.
        let _ = read_gauges(self).await;
        self.metrics.registry.gather()
    }

    async fn readiness(&self) -> Result<(), &'static str> {
        if self.stop.is_cancelled() {
            return Err("stopping");
        }
        if !self.keys.can_sign(self.clock.now()) {
            return Err("the signing key is not valid at this time");
        }
        crate::accounts::any(&self.db).await.map(drop).map_err(|_| "the database does not answer")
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
