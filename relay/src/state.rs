//! The part of a running relay that its tasks share, and what it reports of itself.

use std::sync::Arc;

use prometheus::proto::MetricFamily;
use tokio::sync::{Mutex, watch};
use wavry_protocol::RelayId;
use wavry_protocol::api::{Fallbacks, RelayInfo};
use wavry_service::monitor::Monitored;

use crate::engine::{Request, Shared};
use crate::metrics::Metrics;
use crate::net::Listeners;
use crate::shard::Inbox;
use crate::status::{MasterStatus, Status, UpdateStatus};
use crate::tcp::Connections;

/// What the relay tells the master about itself. A change is sent at once.
#[derive(Clone, PartialEq)]
pub(crate) struct HeartbeatState {
    pub(crate) info: RelayInfo,
    pub(crate) fallbacks: Fallbacks,
    pub(crate) draining: bool,
    /// The version of the operator agreement that its operator accepts.
    pub(crate) agreement: Option<String>,
}

/// What the relay shares with its link and its monitor.
pub(crate) struct Core {
    pub(crate) shared: Arc<Shared>,
    pub(crate) metrics: Arc<Metrics>,
    /// Whether the master has accepted this relay since it started; always, if it has no master.
    pub(crate) registered: watch::Sender<bool>,
    /// None if it has no master.
    pub(crate) master: Option<watch::Sender<MasterStatus>>,
    pub(crate) updates: watch::Sender<Option<UpdateStatus>>,
    pub(crate) heartbeat_state: watch::Sender<HeartbeatState>,
    pub(crate) relay_id: RelayId,
    /// Whether it could check leases from the start, without hearing from a master.
    pub(crate) had_keys: bool,
    pub(crate) inboxes: Vec<Arc<Inbox>>,
    pub(crate) listeners: Listeners,
    pub(crate) connections: Arc<Connections>,
    pub(crate) scrape: Mutex<()>,
}

impl Core {
    pub(crate) fn broadcast(&self, request: &Request) {
        self.inboxes.iter().for_each(|inbox| inbox.submit(request.clone()));
    }

    pub(crate) fn report(&self) -> Status {
        let HeartbeatState { info, fallbacks, draining, .. } =
            self.heartbeat_state.borrow().clone();
        let mut status = Status {
            relay_id: self.relay_id,
            version: info.version,
            addresses: info.addresses,
            tcp_addresses: fallbacks.tcp,
            sessions: self.shared.sessions(),
            max_sessions: info.max_sessions,
            draining,
            master: self.master.as_ref().map(|master| MasterStatus {
                pushes: self.metrics.master_connected.get() == 1,
                clock_offset_secs: self.metrics.clock_offset.get(),
                ..master.borrow().clone()
            }),
            updates: self.updates.borrow().clone(),
            problems: Vec::new(),
        };
        status.diagnose();
        status
    }
}

impl Monitored for Core {
    async fn gather(&self) -> Vec<MetricFamily> {
        let _one_at_a_time = self.scrape.lock().await;
        let metrics = &self.metrics;
        metrics.sessions.set(self.shared.sessions().into());
        for (gauge, count) in metrics.tcp_connections.iter().zip(self.connections.counts()) {
            gauge.set(count as i64);
        }
        metrics.tasks.set(wavry_service::monitor::live_tasks());
        metrics.master_configured.set(self.master.is_some().into());
        let unseen = self.listeners.kernel_drops().wrapping_sub(metrics.kernel_drops.get() as u32);
        metrics.kernel_drops.inc_by(unseen.into());
        metrics.registry.gather()
    }

    fn status(&self) -> Option<String> {
        serde_json::to_string(&self.report()).ok()
    }

    async fn readiness(&self) -> Result<(), &'static str> {
        if self.metrics.draining.get() == 1 {
            return Err("draining");
        }
        if !self.had_keys && !*self.registered.borrow() {
            return Err("waiting for the master");
        }
        Ok(())
    }
}
