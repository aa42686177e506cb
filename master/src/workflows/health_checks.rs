//! The task that starts checks as they fall due, and records what they find.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{Id, JoinSet};
use tokio::time::timeout;
use tracing::warn;
use wavry_link::MasterUrl;
use wavry_protocol::RelayId;

use crate::base::bus::{Bus, Event, Subscription, Topic};
use crate::base::reloadable::Reloadable;
use crate::fleet::health::{self, Check, Finding, Schedule};
use crate::fleet::relays;
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::sessions::revocation;

/// A round begins after the first, and when a relay has changed or the second has passed too.
const LEAST_PAUSE: Duration = Duration::from_millis(250);
const FURTHER_PAUSE: Duration = Duration::from_millis(750);
const MAX_PROBES: usize = 256;

/// `own_url` reaches this master from its own machine.
pub(crate) async fn run(core: Arc<Core>, asns: Reloadable<Asns>, own_url: MasterUrl) {
    let (mut scheduler, mut changes, mut was_on) = (Scheduler::default(), None, true);
    loop {
        let is_on = core.policy().settings.evidence.probing;
        if was_on && !is_on {
            warn!("probing is off: no volunteer relay is verified, and no relay is measured");
        }
        was_on = is_on;
        if let Err(error) = scheduler.record(&core, &asns.get()).await {
            warn!(%error, "cannot record what was found of relays");
        }
        if is_on && let Err(error) = scheduler.start(&core, &own_url).await {
            warn!(%error, "cannot start checks on relays");
        }
        core.pause(LEAST_PAUSE).await;
        let change = timeout(FURTHER_PAUSE, relay_changed(&core.bus, &mut changes));
        if core.stop.run_until_cancelled(change).await.is_none() {
            return scheduler.tasks.shutdown().await;
        }
    }
}

async fn relay_changed(bus: &Bus, changes: &mut Option<Subscription>) {
    if changes.is_none() {
        *changes = bus.subscribe(Topic::Replicas);
    }
    while let Some(subscription) = changes {
        match subscription.next().await.as_deref() {
            Some(Event::CheckRelay(_)) => return,
            Some(_) => {}
            None => *changes = None,
        }
    }
}

#[derive(Default)]
struct Scheduler {
    tasks: JoinSet<Vec<Finding>>,
    running: HashMap<Id, (RelayId, Check)>,
}

impl Scheduler {
    /// One change for all that have finished, however large the fleet.
    async fn record(&mut self, core: &Core, asns: &Asns) -> sqlx::Result<()> {
        let mut findings = Vec::new();
        while let Some(finished) = self.tasks.try_join_next_with_id() {
            let (id, found) = finished.unwrap_or_else(|error| (error.id(), Vec::new()));
            self.running.remove(&id);
            findings.extend(found);
        }
        if findings.is_empty() {
            return Ok(());
        }
        let mut tx = core.db.write().await?;
        for finding in findings {
            let evacuation = finding.record(core, asns, &mut tx).await?;
            revocation::evacuate(&mut tx, evacuation, core.clock.now()).await?;
        }
        tx.commit().await
    }

    async fn start(&mut self, core: &Arc<Core>, own_url: &MasterUrl) -> sqlx::Result<()> {
        let (policy, mut db) = (core.policy(), core.db.read().await?);
        let (relays, schedule) = (
            relays::checkable(&core.clock, &core.policy().settings, &mut db).await?,
            Schedule::load(&mut db).await?,
        );
        drop(db);
        let (settings, now) = (&policy.settings.evidence, core.clock.now());
        let mut due = Vec::new();
        for relay in relays.into_iter().map(Arc::new) {
            let checks = Check::ALL.map(|check| schedule.due(&relay, check, settings, now));
            due.extend(checks.into_iter().flatten().map(|check| (check, relay.clone())));
        }
        // The longest overdue go first, so that no relay can crowd the others out.
        due.sort_by_key(|(due, _)| due.at);
        let probes = self.running.values().filter(|(_, check)| *check == Check::Probe).count();
        let sessions = self.running.len() - probes;
        let mut room = [
            usize::from(settings.max_synthetic_sessions).saturating_sub(sessions),
            MAX_PROBES.saturating_sub(probes),
        ];
        due.retain(|(due, relay)| {
            let room = &mut room[usize::from(due.check == Check::Probe)];
            let starts =
                *room > 0 && !self.running.values().any(|it| *it == (relay.relay_id, due.check));
            *room -= usize::from(starts);
            starts
        });
        if due.is_empty() {
            return Ok(());
        }

        let (mut tx, mut claimed) = (core.db.write().await?, Vec::new());
        for (due, relay) in due {
            if due.claim(&mut tx).await? {
                claimed.push((relay, due.check));
            }
        }
        tx.commit().await?;
        for (relay, check) in claimed {
            let (core, own_url, relay_id) = (core.clone(), own_url.clone(), relay.relay_id);
            let task =
                self.tasks.spawn(async move { health::run(&core, &own_url, &relay, check).await });
            self.running.insert(task.id(), (relay_id, check));
        }
        Ok(())
    }
}
