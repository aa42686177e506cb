//! Every open connection, and when each must close.
//!
//! One lasts for as long as a peer is bound through it, so there are at most two such for each
//! session. The others are few, and have a deadline.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use tokio::sync::watch;
use wavry_link::tcp::Queue;
use wavry_protocol::Kbps;

use super::allowance::Meter;
use super::unbound::Unbound;
use crate::engine::{ConnectionId, Path};

/// For TLS, the WebSocket and the binding together.
const MAX_TIME_TO_BIND: Duration = Duration::from_secs(10);
/// For what is still on the way when a peer leaves, and for the peer to bind again.
const MAX_LINGER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Connections {
    open: DashMap<ConnectionId, Arc<Entry>>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    unbound: Unbound,
    count: u32,
}

struct Entry {
    from: Path,
    meter: Arc<Meter>,
    /// From when the WebSocket is open.
    queue: OnceLock<Arc<Queue>>,
    /// `None` while a peer is bound.
    deadline: watch::Sender<Option<Instant>>,
}

/// One connection's place. Dropping it gives that up.
pub(super) struct Place {
    connections: Arc<Connections>,
    id: ConnectionId,
    entry: Arc<Entry>,
}

impl Connections {
    /// Finds a place for a new connection, at another's cost if need be.
    pub(super) fn admit(self: &Arc<Self>, peer: IpAddr) -> Place {
        let mut table = self.table();
        let id = loop {
            table.count = table.count.wrapping_add(1);
            let id = ConnectionId::new(table.count);
            if !self.open.contains_key(&id) {
                break id;
            }
        };
        let entry = Arc::new(Entry {
            from: Path::over_tcp(peer, id),
            meter: Arc::default(),
            queue: OnceLock::new(),
            deadline: watch::Sender::new(None),
        });
        self.open.insert(id, entry.clone());
        self.set_deadline(&mut table, &entry, MAX_TIME_TO_BIND);
        Place { connections: self.clone(), id, entry }
    }

    pub(crate) fn queue(&self, id: ConnectionId) -> Option<Arc<Queue>> {
        self.open.get(&id)?.queue.get().cloned()
    }

    pub(crate) fn on_bound(&self, id: ConnectionId, cap: Kbps) {
        let mut table = self.table();
        table.unbound.remove(id);
        if let Some(entry) = self.entry(id) {
            entry.meter.allow(cap);
            entry.deadline.send_replace(None);
        }
    }

    pub(crate) fn on_left(&self, id: ConnectionId) {
        let mut table = self.table();
        if let Some(entry) = self.entry(id) {
            self.set_deadline(&mut table, &entry, MAX_LINGER);
        }
    }

    /// How many have a peer bound, and how many have none.
    pub(crate) fn counts(&self) -> [usize; 2] {
        let table = self.table();
        [self.open.len().saturating_sub(table.unbound.len()), table.unbound.len()]
    }

    fn set_deadline(&self, table: &mut Table, entry: &Entry, time: Duration) {
        let now = Instant::now();
        entry.deadline.send_replace(Some(now + time));
        if let Some((_, evicted)) =
            table.unbound.insert(entry.from).and_then(|id| self.open.remove(&id))
        {
            evicted.deadline.send_replace(Some(now));
        }
    }

    fn entry(&self, id: ConnectionId) -> Option<Arc<Entry>> {
        self.open.get(&id).map(|entry| entry.clone())
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Place {
    pub(super) fn path(&self) -> Path {
        self.entry.from
    }

    pub(super) fn set_queue(&self, queue: Arc<Queue>) {
        self.entry.queue.get_or_init(|| queue);
    }

    pub(super) fn meter(&self) -> &Arc<Meter> {
        &self.entry.meter
    }

    /// Returns when the connection must close.
    pub(super) async fn expired(&self) {
        let mut deadline = self.entry.deadline.subscribe();
        loop {
            let due = *deadline.borrow_and_update();
            // The sender is the entry's, which outlives this.
            match due {
                None => _ = deadline.changed().await,
                Some(due) => {
                    if tokio::time::timeout_at(due.into(), deadline.changed()).await.is_err() {
                        return;
                    }
                }
            }
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut table = self.connections.table();
        table.unbound.remove(self.id);
        self.connections.open.remove(&self.id);
    }
}
