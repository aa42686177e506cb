//! Which of a volunteer's addresses are known to be its own.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use wavry_protocol::Timestamp;
use wavry_protocol::api::RelayContact;

use super::info::MAX_ADDRESSES;
use crate::base::clock::DAY;
use crate::fleet::reputation::Route;

/// The routes through which a session has worked: one for each address and IP version at most.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Verified(Vec<Proof>);

#[derive(Debug, Serialize, Deserialize)]
struct Proof {
    route: Route,
    worked_at: Timestamp,
}

impl Route {
    pub(super) fn is_among(&self, advertised: &RelayContact) -> bool {
        self.noise_key == advertised.noise_key && advertised.addresses.contains(&self.address)
    }

    /// A name is given out as what it resolved to, since its owner can point it anywhere later.
    pub(crate) fn pinned(&self) -> String {
        let port = self.address.rsplit_once(':').filter(|(host, _)| !host.is_empty());
        match port.and_then(|(_, port)| port.parse().ok()) {
            Some(port) => SocketAddr::new(self.ip, port).to_string(),
            None => self.address.clone(),
        }
    }
}

impl Verified {
    pub(super) fn all(&self) -> impl Iterator<Item = &Route> {
        self.0.iter().map(|proof| &proof.route)
    }

    /// Those that are advertised and have worked within a day. After that the master rations its
    /// checks of a route, so a relay could serve there unchecked.
    pub(super) fn current(&self, advertised: &RelayContact, now: Timestamp) -> Vec<&Route> {
        let fresh = self.0.iter().filter(|proof| now < proof.worked_at + DAY);
        fresh.map(|proof| &proof.route).filter(|route| route.is_among(advertised)).collect()
    }

    pub(super) fn add(&mut self, route: &Route, advertised: &RelayContact, now: Timestamp) {
        self.0.retain(|old| old.route.is_among(advertised));
        let same = |old: &&mut Proof| {
            old.route.address == route.address && old.route.ip.is_ipv4() == route.ip.is_ipv4()
        };
        let proof = Proof { route: route.clone(), worked_at: now };
        match self.0.iter_mut().find(same) {
            Some(old) => *old = proof,
            None => self.0.push(proof),
        }
    }

    /// Stops giving out a route that has failed, if another is left.
    pub(super) fn drop_failed(&mut self, route: &Route, advertised: &RelayContact, now: Timestamp) {
        if self.current(advertised, now).iter().any(|&other| other != route) {
            self.0.retain(|other| other.route != *route);
        }
    }

    /// The current ones or, until there is one, those that last worked.
    pub(super) fn contact(&self, advertised: &RelayContact, now: Timestamp) -> RelayContact {
        let mut routes = self.current(advertised, now);
        if routes.is_empty() {
            routes.extend(self.all());
        }
        let mut contact = RelayContact { addresses: Vec::new(), ..*advertised };
        for route in routes {
            contact.noise_key = route.noise_key;
            if !contact.addresses.contains(&route.pinned()) {
                contact.addresses.push(route.pinned());
            }
        }
        contact.addresses.truncate(MAX_ADDRESSES);
        contact
    }
}
