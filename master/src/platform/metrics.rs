//! The metrics that are counted as things happen.

use std::sync::atomic::{AtomicI64, Ordering};

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry};

const NO_REGION: &str = "unknown";
const MAX_REGIONS: usize = 64;
/// In seconds. The alert's threshold is one of them, so that it is not interpolated.
const REQUEST_TIMES: [f64; 12] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

pub(crate) struct Metrics {
    pub(crate) registry: Registry,
    auth_attempts: IntCounterVec,
    /// Failed logins that the history of activity has yet to take.
    pub(crate) unsaved_failures: AtomicI64,
    leases_issued: IntCounterVec,
    regions: dashmap::DashSet<String>,
    pub(crate) canary_trips: IntCounter,
    pub(crate) connections: IntGauge,
    pub(crate) password_hashes: IntCounter,
    pub(crate) rate_limited: IntCounter,
    pub(crate) request_time: Histogram,
    pub(crate) unsigned_requests: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("wavry_master".into()), None)?;
        let counter = |name, help| add(&registry, IntCounter::new(name, help)?);
        let gauge = |name, help| add(&registry, IntGauge::new(name, help)?);
        let counters = |name, help, label| {
            add(&registry, IntCounterVec::new(Opts::new(name, help), &[label])?)
        };

        let request_time = HistogramOpts::new(
            "request_duration_seconds",
            "Time to answer, less Argon2id and waits for callers, hosts and couriers",
        );
        let metrics = Self {
            auth_attempts: counters("auth_attempts_total", "Logins tried", "result")?,
            unsaved_failures: AtomicI64::new(0),
            leases_issued: counters("leases_issued_total", "Leases and renewals", "region")?,
            regions: Default::default(),
            request_time: add(
                &registry,
                Histogram::with_opts(request_time.buckets(REQUEST_TIMES.into()))?,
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

    pub(crate) fn leases_in(&self, region: Option<&str>) -> IntCounter {
        if let Some(region) = region.filter(|_| self.regions.len() < MAX_REGIONS) {
            self.regions.insert(region.to_owned());
        }
        let region = region.filter(|region| self.regions.contains(*region)).unwrap_or(NO_REGION);
        self.leases_issued.with_label_values(&[region])
    }
}

/// Registers `metric`, and returns it.
pub(crate) fn add<C: Collector + Clone + 'static>(
    to: &Registry,
    metric: C,
) -> prometheus::Result<C> {
    to.register(Box::new(metric.clone())).map(|()| metric)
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
