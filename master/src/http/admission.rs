//! Counting connections, in all and by source.

use std::net::IpAddr;
use std::sync::Arc;

use dashmap::DashMap;
use prometheus::IntGauge;

use super::origin::source;
use crate::Settings;

pub(super) struct Admission {
    total: IntGauge,
    by_source: DashMap<IpAddr, u32>,
}

impl Admission {
    pub(super) fn new(total: IntGauge) -> Arc<Self> {
        Arc::new(Self { total, by_source: DashMap::new() })
    }

    /// `None` if the connection is one too many.
    pub(super) fn admit(
        self: &Arc<Self>,
        peer: IpAddr,
        tls: bool,
        settings: &Settings,
    ) -> Option<Connection> {
        let peer = peer.to_canonical();
        let from_source = self.by_source.get(&source(peer)).map_or(0, |count| *count);
        if self.total.get() >= i64::from(settings.max_connections)
            || (from_source >= settings.max_connections_per_address && !settings.trusts(peer))
        {
            return None;
        }
        self.total.inc();
        *self.by_source.entry(source(peer)).or_default() += 1;
        Some(Connection { peer, tls, admission: self.clone() })
    }
}

/// A connection, which counts until this is dropped.
pub(super) struct Connection {
    pub(super) peer: IpAddr,
    pub(super) tls: bool,
    admission: Arc<Admission>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.admission.by_source.remove_if_mut(&source(self.peer), |_, count| {
            *count -= 1;
            *count == 0
        });
        self.admission.total.dec();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_source_cannot_take_every_connection_unless_it_is_a_proxy() {
        let settings = Settings {
            max_connections: 4,
            max_connections_per_address: 1,
            trusted_proxies: vec!["10.0.0.1/32".parse().unwrap()],
            ..Settings::default()
        };
        let admission = Admission::new(IntGauge::new("connections", "open").unwrap());
        let admit = |peer: &str| admission.admit(peer.parse().unwrap(), true, &settings);
        let mut held = vec![admit("192.0.2.1").unwrap()];
        assert!(admit("::ffff:192.0.2.1").is_none());
        held.extend([(); 3].map(|()| admit("10.0.0.1").unwrap()));
        assert!(admit("192.0.2.2").is_none());
        held.clear();
        assert!(admission.by_source.is_empty());
        assert!(admit("192.0.2.1").is_some());
    }
}
