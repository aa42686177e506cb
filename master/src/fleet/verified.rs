//! Which of a volunteer's addresses are known to be its own.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use wavry_protocol::api::RelayContact;

use super::Route;
use super::info::MAX_ADDRESSES;

/// The routes through which a session has worked: one for each address and IP version at most.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Verified(Vec<Route>);

impl Route {
    pub(super) fn is_among(&self, advertised: &RelayContact) -> bool {
        self.noise_key == advertised.noise_key && advertised.addresses.contains(&self.address)
    }

    /// A name is given out as what it resolved to, since its owner can point it anywhere later.
    pub(super) fn pinned(&self) -> String {
        let port = self.address.rsplit_once(':').filter(|(host, _)| !host.is_empty());
        match port.and_then(|(_, port)| port.parse().ok()) {
            Some(port) => SocketAddr::new(self.ip, port).to_string(),
            None => self.address.clone(),
        }
    }
}

impl Verified {
    pub(super) fn all(&self) -> &[Route] {
        &self.0
    }

    pub(super) fn add(&mut self, route: &Route, advertised: &RelayContact) {
        self.0.retain(|old| old.is_among(advertised));
        let same = |old: &&mut Route| {
            old.address == route.address && old.ip.is_ipv4() == route.ip.is_ipv4()
        };
        match self.0.iter_mut().find(same) {
            Some(old) => old.ip = route.ip,
            None => self.0.push(route.clone()),
        }
    }

    /// Stops giving out a route that has failed, if another is left.
    pub(super) fn doubt(&mut self, route: &Route, advertised: &RelayContact) {
        if self.0.iter().any(|other| other != route && other.is_among(advertised)) {
            self.0.retain(|other| other != route);
        }
    }

    /// Those that are still advertised or, until there is one, those that last worked.
    pub(super) fn contact(&self, advertised: &RelayContact) -> RelayContact {
        let moved = !self.0.iter().any(|route| route.is_among(advertised));
        let mut contact = RelayContact { addresses: Vec::new(), ..*advertised };
        for route in self.0.iter().filter(|route| moved || route.is_among(advertised)) {
            contact.noise_key = route.noise_key;
            if !contact.addresses.contains(&route.pinned()) {
                contact.addresses.push(route.pinned());
            }
        }
        contact.addresses.truncate(MAX_ADDRESSES);
        contact
    }
}
