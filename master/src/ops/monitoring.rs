//! What the metrics address serves: readiness, and the gauges that are read from the database.

use std::sync::Arc;
use std::time::Duration;

use prometheus::proto::MetricFamily;
use prometheus::{IntGauge, IntGaugeVec, Opts};
use wavry_protocol::Timestamp;
use wavry_service::monitor::{self, Monitored};

use crate::auth::accounts;
use crate::fleet::relays;
use crate::fleet::reputation::RelayState;
use crate::ops::{canaries, key_admin};
use crate::platform::core::Core;
use crate::platform::metrics;
use crate::sessions::store;

/// Under Prometheus's time-out, so that a silent database is not taken for a dead master.
const GAUGE_TIMEOUT: Duration = Duration::from_secs(8);

const LINKS: [&str; 2] = ["online", "offline"];

pub(crate) struct Monitoring {
    core: Arc<Core>,
    sessions_active: IntGauge,
    relays_by_state: IntGaugeVec,
    relays_trusted: IntGaugeVec,
    database_up: IntGauge,
    signing_key_expiry: IntGauge,
    signing_key_handover: IntGauge,
    canary_last_trip: IntGauge,
    root_key_needed: IntGauge,
    tasks: IntGauge,
}

impl Monitoring {
    pub(crate) fn new(core: Arc<Core>) -> prometheus::Result<Self> {
        let registry = &core.metrics.registry;
        let gauge = |name, help| metrics::add(registry, IntGauge::new(name, help)?);
        let relays = Opts::new("relays_by_state", "Registered relays");
        let trusted = Opts::new("relays_trusted", "Enrolled and active relays");
        let monitoring = Self {
            sessions_active: gauge("sessions_active", "Open sessions with an unexpired lease")?,
            relays_by_state: metrics::add(registry, IntGaugeVec::new(relays, &["state"])?)?,
            relays_trusted: metrics::add(registry, IntGaugeVec::new(trusted, &["link"])?)?,
            database_up: gauge("database_up", "1 if this scrape could use the database and keys")?,
            signing_key_expiry: gauge(
                "signing_key_expiry_timestamp_seconds",
                "When relays stop accepting the key that signs now; 0 if none does",
            )?,
            signing_key_handover: gauge(
                "signing_key_handover_timestamp_seconds",
                "When the next signing key takes over; 0 if there is none to",
            )?,
            canary_last_trip: gauge(
                "canary_last_trip_timestamp_seconds",
                "When a canary token was last used, at any replica; 0 if none has been",
            )?,
            root_key_needed: gauge(
                "root_key_needed_timestamp_seconds",
                "When the root key must have signed more keys; 0 while it is online",
            )?,
            tasks: gauge("tasks", "Asynchronous tasks that are alive")?,
            core,
        };
        for state in RelayState::ALL {
            monitoring.relays_by_state.with_label_values(&[state.name()]);
        }
        for link in LINKS {
            monitoring.relays_trusted.with_label_values(&[link]);
        }
        Ok(monitoring)
    }

    async fn read_gauges(&self) -> sqlx::Result<()> {
        let core = &*self.core;
        core.db.check_writes(core.clock.now()).await?;
        let keys = key_admin::Status::read(core).await?;
        let seconds = |time: Option<Timestamp>| time.map_or(0, |time| time.as_millis() / 1000);
        self.signing_key_expiry.set(seconds(keys.signing_expires));
        self.root_key_needed.set(seconds(keys.root_needed_by));
        self.signing_key_handover.set(seconds(keys.handover()));
        let mut db = core.db.read().await?;
        self.canary_last_trip.set(seconds(canaries::last_trip(&mut db).await?));
        let (online, offline) =
            relays::count_trusted(&mut db, &core.policy().settings, core.clock.now()).await?;
        for (link, count) in LINKS.into_iter().zip([online, offline]) {
            self.relays_trusted.with_label_values(&[link]).set(count);
        }
        // A counter that began above zero would hide its first leases from `rate`.
        for region in relays::trusted_regions(&mut db).await? {
            core.metrics.leases_in(Some(&region));
        }
        self.sessions_active.set(store::count_active_sessions(&mut db, core.clock.now()).await?);
        for state in RelayState::ALL {
            let count = relays::count_in(&mut db, state, core.clock.now()).await?;
            self.relays_by_state.with_label_values(&[state.name()]).set(count);
        }
        Ok(())
    }
}

impl Monitored for Monitoring {
    async fn gather(&self) -> Vec<MetricFamily> {
        // With the database away the gauges keep their last values.
        let read = tokio::time::timeout(GAUGE_TIMEOUT, self.read_gauges()).await;
        self.database_up.set(matches!(read, Ok(Ok(()))).into());
        self.tasks.set(monitor::live_tasks());
        self.core.metrics.registry.gather()
    }

    async fn readiness(&self) -> Result<(), &'static str> {
        if self.core.stop.is_cancelled() {
            return Err("stopping");
        }
        if !self.core.keys.can_sign(self.core.clock.now()) {
            return Err("the signing key is not valid at this time");
        }
        accounts::any(&self.core.db).await.map_err(|_| "the database does not answer")?;
        self.core
            .db
            .check_writes(self.core.clock.now())
            .await
            .map_err(|_| "the database takes no writes")
    }
}
