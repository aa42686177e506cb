//! The ways to a relay besides its UDP addresses, and which of them are known to work.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use wavry_protocol::api::Fallbacks;
use wavry_protocol::{NoiseKey, Timestamp};

use super::info::MAX_ADDRESSES;
use crate::base::clock::DAY;
use crate::fleet::reputation::Route;

/// What is stored of one relay's fallbacks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct StoredFallbacks {
    /// Less what it may not advertise.
    advertised: Fallbacks,
    master_refused: Option<MasterRefusal>,
    /// One for each advertised TCP address and IP version at most.
    trials: Vec<Trial>,
}

/// Why peers are not sent to the master's own URL for a relay that asks for it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum MasterRefusal {
    Stranger,
    Replicas,
}

/// What has come of the master's sessions through one TCP route.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Trial {
    route: Route,
    worked_at: Option<Timestamp>,
    /// Whether the last one failed.
    failed: bool,
}

impl Trial {
    /// Whether the master may connect there without counting.
    fn is_held(&self, now: Timestamp) -> bool {
        self.worked_at.is_some_and(|at| now < at + DAY)
    }

    fn works(&self, now: Timestamp) -> bool {
        !self.failed && self.is_held(now)
    }
}

/// An address at which a relay says that it takes WebSockets.
#[derive(Serialize, ToSchema)]
pub(super) struct TcpAddress {
    /// `HOST:PORT`, `:PORT` or `master`.
    address: String,
    /// It is `verified` if the master's last session there worked, within a day. If that failed,
    /// it is `failing` if an earlier one worked, and otherwise `unreachable`. Only `master` can be
    /// `refused`.
    standing: TcpStanding,
}

/// What the master has found at a TCP address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TcpStanding {
    Unverified,
    Verified,
    Unreachable,
    Failing,
    Refused,
}

impl StoredFallbacks {
    /// Forgets what was found of any other address or key, so that a relay which takes an address
    /// back must have it verified again.
    pub(super) fn advertise(
        &mut self,
        advertised: Fallbacks,
        master_refused: Option<MasterRefusal>,
        noise_key: NoiseKey,
    ) {
        (self.advertised, self.master_refused) = (advertised, master_refused);
        self.trials.retain(|trial| is_advertised(&self.advertised, noise_key, &trial.route));
    }

    /// Notes how a session through a TCP route did, unless the relay has left that meanwhile.
    pub(super) fn note(&mut self, route: Route, worked: bool, noise_key: NoiseKey, now: Timestamp) {
        if !is_advertised(&self.advertised, noise_key, &route) {
            return;
        }
        let new = Trial { route, worked_at: worked.then_some(now), failed: !worked };
        let same = |old: &&mut Trial| {
            old.route.address == new.route.address
                && old.route.ip.is_ipv4() == new.route.ip.is_ipv4()
        };
        match self.trials.iter_mut().find(same) {
            Some(old) if worked => *old = new,
            // A name may also lead to other hosts than the one that works.
            Some(old) => old.failed |= old.route == new.route || !old.is_held(now),
            None => self.trials.push(new),
        }
    }

    /// What peers are given. Of a volunteer, it is only what a session has worked through.
    pub(super) fn given(&self, enrolled: bool, now: Timestamp) -> Fallbacks {
        if enrolled {
            return self.advertised.clone();
        }
        let mut given = Fallbacks::default();
        for trial in self.trials.iter().filter(|trial| trial.works(now)) {
            if !given.tcp.contains(&trial.route.pinned()) {
                given.tcp.push(trial.route.pinned());
            }
        }
        given.tcp.truncate(MAX_ADDRESSES);
        given
    }

    /// An enrolled relay is believed until its TCP has worked and then failed, since many routers
    /// do not let the master reach its own public address.
    pub(super) fn has_tcp(&self, enrolled: bool, now: Timestamp) -> bool {
        let has_failed = self.trials.iter().any(|it| it.failed && it.worked_at.is_some());
        self.trials.iter().any(|trial| trial.works(now))
            || enrolled && self.advertises_tcp() && !has_failed
    }

    pub(super) fn advertises_tcp(&self) -> bool {
        !self.advertised.tcp.is_empty()
    }

    /// The TCP routes that have worked within a day, whatever they have done since.
    pub(super) fn held(&self, now: Timestamp) -> Vec<Route> {
        let held = self.trials.iter().filter(|trial| trial.is_held(now));
        held.map(|trial| trial.route.clone()).collect()
    }

    /// The advertised TCP addresses that are not known to work.
    pub(super) fn unverified(&self, now: Timestamp) -> Vec<String> {
        let addresses = self.advertised.tcp.iter();
        addresses.filter(|it| self.standing(it, now) != TcpStanding::Verified).cloned().collect()
    }

    pub(super) fn tcp_addresses(&self, now: Timestamp) -> Vec<TcpAddress> {
        let admitted = self.advertised.tcp.iter().map(|it| (it.as_str(), self.standing(it, now)));
        let refused = self.master_refused.map(|_| (Fallbacks::MASTER, TcpStanding::Refused));
        let entry =
            |(address, standing): (&str, _)| TcpAddress { address: address.into(), standing };
        admitted.chain(refused).map(entry).collect()
    }

    /// What the relay's operator should know of its TCP.
    pub(super) fn reasons(&self, enrolled: bool, now: Timestamp) -> Vec<String> {
        let trouble = |address: &String| {
            let place = match address.as_str() {
                Fallbacks::MASTER => "the master's own port",
                address => address,
            };
            let fault = match self.standing(address, now) {
                TcpStanding::Failing => "has stopped carrying the master's sessions",
                TcpStanding::Unreachable => "cannot be reached by the master, or carries nothing",
                TcpStanding::Unverified if !enrolled => "is still to be verified",
                _ => return None,
            };
            Some(format!("TCP at {place} {fault}"))
        };
        let refusal = self.master_refused.map(|refusal| match refusal {
            MasterRefusal::Stranger => {
                "TCP at the master's own port is only for an enrolled relay on the master's machine"
            }
            MasterRefusal::Replicas => {
                "TCP at the master's own port is not given out, since another replica may answer \
                 there; give the relay a TCP port of its own"
            }
        });
        self.advertised.tcp.iter().filter_map(trouble).chain(refusal.map(String::from)).collect()
    }

    fn standing(&self, address: &str, now: Timestamp) -> TcpStanding {
        let trials = self.trials.iter().filter(|trial| trial.route.address == address);
        let mut failures = trials.clone().filter(|trial| trial.failed);
        if trials.clone().any(|trial| trial.works(now)) {
            TcpStanding::Verified
        } else if failures.clone().any(|trial| trial.worked_at.is_some()) {
            TcpStanding::Failing
        } else if failures.next().is_some() {
            TcpStanding::Unreachable
        } else {
            TcpStanding::Unverified
        }
    }
}

fn is_advertised(advertised: &Fallbacks, noise_key: NoiseKey, route: &Route) -> bool {
    route.noise_key == noise_key && advertised.tcp.contains(&route.address)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: NoiseKey = NoiseKey::from_bytes([1; 32]);
    const NAME: &str = "relay.example:443";

    fn now() -> Timestamp {
        Timestamp::from_millis(1)
    }

    fn at(address: &str) -> Fallbacks {
        let mut fallbacks = Fallbacks::default();
        fallbacks.tcp.push(address.into());
        fallbacks
    }

    fn route(host: u8) -> Route {
        Route { noise_key: KEY, address: NAME.into(), ip: [192, 0, 2, host].into() }
    }

    fn after(sessions: &[(u8, bool)]) -> StoredFallbacks {
        let mut stored = StoredFallbacks::default();
        stored.advertise(at(NAME), None, KEY);
        sessions.iter().for_each(|&(host, worked)| stored.note(route(host), worked, KEY, now()));
        stored
    }

    #[test]
    fn a_volunteer_must_prove_its_tcp_and_an_enrolled_relay_only_not_lose_it() {
        for (sessions, standing, picked) in [
            (&[][..], TcpStanding::Unverified, [false, true]),
            (&[(1, false)], TcpStanding::Unreachable, [false, true]),
            (&[(1, false), (1, true)], TcpStanding::Verified, [true, true]),
            (&[(1, true), (1, false)], TcpStanding::Failing, [false, false]),
            (&[(1, true), (1, false), (1, true)], TcpStanding::Verified, [true, true]),
        ] {
            let stored = after(sessions);
            assert_eq!(stored.standing(NAME, now()), standing);
            assert_eq!([false, true].map(|enrolled| stored.has_tcp(enrolled, now())), picked);
            assert_eq!(stored.given(false, now()).is_empty(), !picked[0]);
            assert_eq!(stored.given(true, now()), at(NAME));
        }
    }

    #[test]
    fn a_name_is_given_and_held_only_as_the_host_that_worked_and_for_a_day() {
        let stored = after(&[(1, false), (2, true), (3, false)]);
        assert_eq!(stored.given(false, now()), at("192.0.2.2:443"));
        assert_eq!(stored.held(now()), [route(2)]);
        assert!(stored.given(false, now() + DAY).is_empty() && stored.held(now() + DAY).is_empty());
        assert_eq!(stored.unverified(now() + DAY), [NAME]);
    }

    #[test]
    fn a_proof_ends_with_its_address_or_key_and_a_late_one_is_ignored() {
        for (address, key) in [("other.example:443", KEY), (NAME, NoiseKey::from_bytes([2; 32]))] {
            let mut stored = after(&[(1, true)]);
            stored.advertise(at(address), None, key);
            stored.note(route(1), true, key, now());
            stored.advertise(at(NAME), None, KEY);
            assert_eq!(stored.standing(NAME, now()), TcpStanding::Unverified);
        }
    }

    #[test]
    fn names_that_work_over_both_ip_versions_give_no_more_addresses_than_a_peer_takes() {
        let (mut stored, mut advertised) = (StoredFallbacks::default(), Fallbacks::default());
        advertised.tcp.extend((1..=MAX_ADDRESSES).map(|port| format!("relay.example:{port}")));
        stored.advertise(advertised.clone(), None, KEY);
        for address in advertised.tcp {
            for ip in ["192.0.2.1", "2001:db8::1"].map(|ip| ip.parse().unwrap()) {
                stored.note(
                    Route { noise_key: KEY, address: address.clone(), ip },
                    true,
                    KEY,
                    now(),
                );
            }
        }
        assert_eq!(stored.given(false, now()).tcp.len(), MAX_ADDRESSES);
    }
}
