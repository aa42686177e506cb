//! The relays that sessions may go to, cached for a moment when they are slow to read.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::choice::Candidate;
use crate::base::reloadable::Reloadable;
use crate::fleet::relays::{Relay, checkable};
use crate::fleet::reputation::{Asns, Network};
use crate::platform::core::Core;

/// Up to this many relays and sessions since their heartbeats, each lease reads them afresh.
const CHEAP: u64 = 100;
const FRESH: Duration = Duration::from_secs(2);
/// Until this age a list serves while the next is read.
const USABLE: Duration = Duration::from_secs(10);
/// A list that has no relay for a session is believed only up to this age.
const CONCLUSIVE: Duration = Duration::from_millis(200);

/// The relays to choose among. A choice is checked again under the write lock, so a ban never
/// waits for this cache.
pub(crate) struct Selector {
    pub(super) core: Arc<Core>,
    asns: Reloadable<Asns>,
    cached: Mutex<Option<(Instant, Arc<[Entry]>)>>,
    /// Whether the last list was worth keeping. If so, requests take turns to read the next.
    is_costly: AtomicBool,
    reading: Arc<tokio::sync::Mutex<()>>,
}

pub(super) struct Entry {
    pub(super) relay: Arc<Relay>,
    score: f64,
    reachable: bool,
    network: Option<Network>,
    /// Sessions that this replica has sent there since it read the entry.
    sent: AtomicU64,
}

impl Selector {
    pub(crate) fn new(core: Arc<Core>, asns: Reloadable<Asns>) -> Self {
        Self {
            core,
            asns,
            cached: Mutex::default(),
            is_costly: AtomicBool::new(false),
            reading: Arc::default(),
        }
    }

    /// Has the next lease read the relays afresh.
    pub(crate) fn forget(&self) {
        self.store(None);
    }

    fn store(&self, list: Option<(Instant, Arc<[Entry]>)>) {
        *self.cached.lock().unwrap_or_else(PoisonError::into_inner) = list;
    }

    fn newer_than(&self, age: Duration) -> Option<Arc<[Entry]>> {
        let cached = self.cached.lock().unwrap_or_else(PoisonError::into_inner);
        cached.as_ref().filter(|(at, _)| at.elapsed() < age).map(|(_, entries)| entries.clone())
    }
}

/// What `look` finds among the relays. The caller must hold no connection to the database.
pub(super) async fn find<T>(
    selector: &Arc<Selector>,
    look: impl Fn(&[Entry]) -> Option<T>,
) -> sqlx::Result<Option<T>> {
    match look(&current(selector).await?) {
        None if selector.is_costly.load(Ordering::Relaxed) => Ok(look(&recent(selector).await?)),
        found => Ok(found),
    }
}

async fn current(selector: &Arc<Selector>) -> sqlx::Result<Arc<[Entry]>> {
    if let Some(entries) = selector.newer_than(FRESH) {
        return Ok(entries);
    }
    if let Some(entries) = selector.newer_than(USABLE) {
        if let Ok(turn) = selector.reading.clone().try_lock_owned() {
            let shared = selector.clone();
            // If it fails, the list ages until a request meets the error itself.
            selector.core.tasks.spawn(async move { drop((read(&shared).await, turn)) });
        }
        return Ok(entries);
    }
    recent(selector).await
}

async fn recent(selector: &Selector) -> sqlx::Result<Arc<[Entry]>> {
    if !selector.is_costly.load(Ordering::Relaxed) {
        return read(selector).await;
    }
    let turn = tokio::time::timeout(USABLE, selector.reading.lock()).await;
    let _turn = turn.map_err(|_| sqlx::Error::PoolTimedOut)?;
    match selector.newer_than(CONCLUSIVE) {
        Some(entries) => Ok(entries),
        None => read(selector).await,
    }
}

async fn read(selector: &Selector) -> sqlx::Result<Arc<[Entry]>> {
    let (core, asns) = (&*selector.core, selector.asns.get());
    let (policy, now) = (core.policy(), core.clock.now());
    let relays =
        checkable(&core.clock, &core.policy().settings, &mut *core.db.read().await?).await?;
    let cost: u64 = relays.iter().map(|relay| 1 + relay.unreported).sum();
    let entry = |relay: Arc<Relay>| Entry {
        score: relay.reputation.history.score(now, &policy.settings.fleet).total,
        reachable: relay.reputation.history.is_reachable(&policy.settings.fleet),
        network: relay.ips().next().map(|ip| asns.place(ip).network()),
        sent: AtomicU64::new(0),
        relay: relay.clone(),
    };
    let entries: Arc<[_]> =
        relays.into_iter().filter(Relay::is_verified).map(Arc::new).map(entry).collect();
    selector.is_costly.store(cost > CHEAP, Ordering::Relaxed);
    selector.store((cost > CHEAP).then(|| (Instant::now(), entries.clone())));
    Ok(entries)
}

impl Entry {
    pub(super) fn candidate(&self) -> Candidate<'_> {
        let relay = &*self.relay;
        Candidate {
            id: relay.relay_id,
            state: relay.state,
            score: self.score,
            reachable: self.reachable,
            held: relay.facts().held,
            sessions: relay.sessions + relay.unreported + self.sent.load(Ordering::Relaxed),
            max_sessions: relay.max_sessions,
            region: relay.region.as_deref(),
            network: self.network,
        }
    }

    /// Counts a session against the relay's room.
    pub(super) fn take(&self) -> Arc<Relay> {
        self.sent.fetch_add(1, Ordering::Relaxed);
        self.relay.clone()
    }
}
