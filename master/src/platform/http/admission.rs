//! Counting connections, in all and by source, and choosing which gives way when there is no room.
//!
//! A full master that refused newcomers could be held shut with slow requests. So the source with
//! the most HTTP connections loses its oldest. A trusted proxy, which speaks for many, comes last.
//! WebSockets never give way, and so get only nine places in ten.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use prometheus::IntGauge;
use rustix::process::{Resource, getrlimit};
use tokio_util::sync::CancellationToken;

use crate::base::settings::Settings;
use crate::platform::origin::source;

/// Descriptors for the database, the listeners and the metrics address's connections.
const SPARE_FILES: u64 = 128;

pub(super) struct Admission {
    total: IntGauge,
    /// The most that the limit on open files allows.
    ceiling: u64,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    admitted: u64,
    sockets: u64,
    sources: HashMap<IpAddr, Source>,
    /// The last gives way next.
    ranking: BTreeSet<(Rank, IpAddr)>,
}

#[derive(Default)]
struct Source {
    open: u32,
    is_proxy: bool,
    /// Those that may give way, by their numbers.
    evictable: BTreeMap<u64, CancellationToken>,
}

type Rank = (Reverse<bool>, usize, Reverse<u64>);

impl Source {
    fn rank(&self) -> Option<Rank> {
        Some((
            Reverse(self.is_proxy),
            self.evictable.len(),
            Reverse(*self.evictable.keys().next()?),
        ))
    }
}

impl Table {
    fn change<T>(&mut self, address: IpAddr, change: impl FnOnce(&mut Source) -> T) -> T {
        let source = self.sources.entry(address).or_default();
        if let Some(rank) = source.rank() {
            self.ranking.remove(&(rank, address));
        }
        let outcome = change(source);
        self.ranking.extend(source.rank().map(|rank| (rank, address)));
        if source.open == 0 {
            self.sources.remove(&address);
        }
        outcome
    }

    fn make_room(&mut self) -> Option<()> {
        let &(_, address) = self.ranking.last()?;
        self.change(address, |source| source.evictable.pop_first()).map(|(_, end)| end.cancel())
    }
}

impl Admission {
    pub(super) fn new(total: IntGauge) -> Arc<Self> {
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let ceiling = files - SPARE_FILES.min(files / 2);
        Arc::new(Self { total, ceiling, table: Mutex::default() })
    }

    pub(super) fn most(&self, settings: &Settings) -> u64 {
        self.ceiling.min(settings.max_connections.into())
    }

    /// `None` if the connection is one too many.
    pub(super) fn admit(
        self: &Arc<Self>,
        peer: IpAddr,
        tls: bool,
        settings: &Settings,
    ) -> Option<Connection> {
        let (peer, mut table) = (peer.to_canonical(), self.table());
        let from_source = table.sources.get(&source(peer)).map_or(0, |source| source.open);
        if from_source >= settings.max_connections_per_address && !settings.trusts(peer) {
            return None;
        }
        if self.total.get().unsigned_abs() >= self.most(settings) {
            table.make_room()?;
        }
        self.total.inc();
        table.admitted += 1;
        let (number, evicted) = (table.admitted, CancellationToken::new());
        table.change(source(peer), |source| {
            source.open += 1;
            source.is_proxy = settings.trusts(peer);
            source.evictable.insert(number, evicted.clone());
        });
        Some(Connection { peer, tls, evicted, number, admission: self.clone() })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A connection, which counts until this is dropped.
pub(super) struct Connection {
    pub(super) peer: IpAddr,
    pub(super) tls: bool,
    /// Cancelled when it must give way.
    pub(super) evicted: CancellationToken,
    number: u64,
    admission: Arc<Admission>,
}

/// A WebSocket's place.
pub(super) struct SocketPermit(Arc<Connection>);

impl Connection {
    /// Keeps it from giving way, if there is room for another that does not.
    pub(super) fn socket_permit(self: Arc<Self>, settings: &Settings) -> Option<SocketPermit> {
        let (most, mut table) = (self.admission.most(settings), self.admission.table());
        if table.sockets >= most - most / 10 {
            return None;
        }
        table.change(source(self.peer), |source| source.evictable.remove(&self.number))?;
        table.sockets += 1;
        drop(table);
        Some(SocketPermit(self))
    }
}

impl Drop for SocketPermit {
    fn drop(&mut self) {
        self.0.admission.table().sockets -= 1;
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.admission.table().change(source(self.peer), |source| {
            source.open -= 1;
            source.evictable.remove(&self.number);
        });
        self.admission.total.dec();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admission() -> Arc<Admission> {
        Admission::new(IntGauge::new("connections", "open").unwrap())
    }

    #[test]
    fn one_source_cannot_take_every_connection_unless_it_is_a_proxy() {
        let settings = Settings {
            max_connections_per_address: 1,
            trusted_proxies: vec!["10.0.0.1/32".parse().unwrap()],
            ..Settings::default()
        };
        let admission = admission();
        let admit = |peer: &str| admission.admit(peer.parse().unwrap(), true, &settings);
        let mut held = vec![admit("192.0.2.1").unwrap()];
        assert!(admit("::ffff:192.0.2.1").is_none());
        held.extend([(); 3].map(|()| admit("10.0.0.1").unwrap()));
        held.clear();
        assert!(admission.table().sources.is_empty() && admission.table().ranking.is_empty());
        assert!(admit("192.0.2.1").is_some());
    }

    #[test]
    fn a_proxy_gives_way_last() {
        let trusted_proxies = vec!["192.0.2.1/32".parse().unwrap()];
        let settings = Settings { max_connections: 3, trusted_proxies, ..Settings::default() };
        let admission = admission();
        let admit = |host| admission.admit([192, 0, 2, host].into(), true, &settings).unwrap();
        let evicted = [1, 1, 2, 3].map(admit).map(|it| it.evicted.is_cancelled());
        assert_eq!(evicted, [false, false, true, false]);
    }

    #[test]
    fn the_oldest_of_the_source_with_the_most_gives_way() {
        let (admission, settings) =
            (admission(), Settings { max_connections: 3, ..Settings::default() });
        let admit = |host| admission.admit([192, 0, 2, host].into(), true, &settings).unwrap();
        let held = [1, 2, 2, 3].map(admit);
        let evicted = || held.each_ref().map(|it| it.evicted.is_cancelled());
        assert_eq!(evicted(), [false, true, false, false]);
        admit(4);
        assert_eq!(evicted(), [true, true, false, false]);
    }
}
