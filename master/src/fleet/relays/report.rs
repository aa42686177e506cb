//! A relay's reputation in words and figures, for its operator and for the admin.

use serde::Serialize;
use utoipa::ToSchema;
use wavry_protocol::Timestamp;
use wavry_protocol::api::Fallbacks;

use super::fallbacks::TcpAddress;
use super::store::{self, Relay};
use crate::base::clock::Clock;
use crate::base::settings::Settings;
use crate::fleet::reputation::{Asns, Parts, RelayState};

/// A relay, and what the master makes of it.
#[derive(Serialize, ToSchema)]
pub(crate) struct RelayReport {
    #[serde(flatten)]
    pub(super) relay: Relay,
    /// When it entered its state, bans aside.
    state_since: Timestamp,
    /// From 0 to 100; null while it is new.
    pub(super) score: Option<u8>,
    score_parts: Parts,
    /// Whether the master's sessions reach it; null until one has been tried.
    pub(super) reachable: Option<bool>,
    /// Why it has this state and score.
    pub(super) reasons: Vec<String>,
    /// Whether its Sybil flags keep it on probation.
    held: bool,
    /// Whether it has missed so many heartbeats that it is taken for dead.
    silent: bool,
    /// The addresses that peers are given.
    verified_addresses: Vec<String>,
    /// Where it says that it takes WebSockets, and what the master has found there.
    tcp_addresses: Vec<TcpAddress>,
    /// Whether it is chosen for peers that need TCP.
    has_tcp: bool,
    /// The other ways to it that peers are given.
    fallbacks: Fallbacks,
    /// A volunteer's autonomous system, by the admin's database.
    asn: Option<u32>,
}

impl RelayReport {
    pub(super) fn new(clock: &Clock, settings: &Settings, asns: &Asns, relay: Relay) -> Self {
        let now = clock.now();
        let (rules, reputation) = (&settings.fleet, &relay.reputation);
        let score = reputation.history.score(now, rules);
        let mut reasons = Vec::from_iter(reputation.describe_next(rules));
        for address in relay.unverified() {
            let lapsed = relay.verified.all().any(|route| route.address == address);
            let when = if lapsed { "lately" } else { "yet" };
            reasons.push(format!("no session through {address} has worked {when}"));
        }
        if relay.facts().held {
            let why = "many volunteers share its network, so only an admin can end its probation";
            reasons.push(why.to_owned());
        }
        reasons.extend(reputation.history.reasons(now, rules));
        reasons.extend(relay.fallbacks.reasons(relay.enrolled, relay.heard_at));
        let reachable = match reputation.session_failed {
            Some(failed) if !relay.is_verified() => failed.then_some(false),
            tried => tried.map(|_| reputation.history.is_reachable(rules)),
        };
        let asn = relay.ips().next().and_then(|ip| asns.place(ip).asn);
        Self {
            state_since: reputation.since,
            score: (reputation.state != RelayState::New).then_some(score.total as u8),
            score_parts: score.parts,
            reachable,
            reasons,
            held: relay.facts().held,
            silent: relay.heard_at <= now - store::heartbeat_timeout(settings),
            verified_addresses: relay.contact().addresses,
            tcp_addresses: relay.fallbacks.tcp_addresses(relay.heard_at),
            has_tcp: relay.has_tcp(),
            fallbacks: relay.given_fallbacks(),
            asn,
            relay,
        }
    }
}
