//! What a session asks of the master, and the grants that it gets. `renewal` has the schedule.

use std::net::SocketAddr;
use std::time::Instant;

use wavry_protocol::api::Grant;
use wavry_protocol::{Jti, RelayId};

use super::Session;

impl Session {
    /// Whether to ask the master to renew [`Session::jti`]. It holds until [`Session::renew`],
    /// or until a relay that had fallen silent is heard again.
    pub fn wants_lease(&self) -> bool {
        self.renewal.is_wanted() && !self.is_over()
    }

    /// The relay to name in the renewal's `leave`, if it has gone silent, is stopping or is full.
    pub fn wants_to_leave(&self) -> Option<RelayId> {
        let relay = &self.paths.relay;
        (relay.health.is_unfit() || relay.is_silent()).then(|| self.relay_id())
    }

    /// Brings the next renewal forward, for when the master says to move.
    pub fn hurry(&mut self, now: Instant) {
        self.renewal.expedite(now);
    }

    /// The relay of the current lease.
    pub fn relay_id(&self) -> RelayId {
        self.renewal.relay_id()
    }

    /// The id of the current lease.
    pub fn jti(&self) -> Jti {
        self.renewal.jti()
    }

    /// Takes a grant, asked for or pushed. With no `addresses`, the relay's are as they were. If
    /// it is for another relay, the session moves there and keeps its keys.
    pub fn renew(&mut self, now: Instant, grant: &Grant, addresses: Vec<SocketAddr>) {
        self.renew_with_tcp(now, grant, addresses, false);
    }

    /// As [`Session::renew`], for a relay that may have TCP.
    #[doc(hidden)]
    pub fn renew_with_tcp(
        &mut self,
        now: Instant,
        grant: &Grant,
        addresses: Vec<SocketAddr>,
        has_tcp: bool,
    ) {
        let is_another = grant.relay.relay_id != self.relay_id();
        if grant.session_id == self.id && !self.is_over() && self.renewal.take(now, grant) {
            // Behind a proxy no name may resolve, and the last relay's addresses would mislead.
            let addresses = Some(addresses).filter(|it| !it.is_empty() || (is_another && has_tcp));
            let relay = &mut self.paths.relay;
            relay.renew(now, grant.lease.clone(), grant.relay.noise_key, addresses, is_another);
            relay.tcp.offered = has_tcp;
        }
    }
}
