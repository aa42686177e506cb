//! A relay's standing in words and figures, for its operator and for the admin.

use serde::Serialize;
use utoipa::ToSchema;
use wavry_protocol::Timestamp;

use super::store::{self, Relay};
use crate::fleet::reputation::{Asns, Parts, RelayState};
use crate::platform::core::Core;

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
    /// A volunteer's autonomous system, by the admin's database.
    asn: Option<u32>,
}

impl RelayReport {
    pub(super) fn new(core: &Core, asns: &Asns, relay: Relay) -> Self {
        let (policy, now) = (core.policy(), core.clock.now());
        let (rules, standing) = (&policy.settings.fleet, &relay.standing);
        let score = standing.history.score(now, rules);
        let mut reasons = Vec::from_iter(standing.outlook(rules));
        for address in relay.unverified() {
            let lapsed = relay.verified.all().any(|route| route.address == address);
            let when = if lapsed { "lately" } else { "yet" };
            reasons.push(format!("no session through {address} has worked {when}"));
        }
        if relay.facts().held {
            let why = "many volunteers share its network, so only an admin can end its probation";
            reasons.push(why.to_owned());
        }
        reasons.extend(standing.history.reasons(now, rules));
        let reachable = match standing.session_failed {
            Some(failed) if !relay.is_verified() => failed.then_some(false),
            tried => tried.map(|_| standing.history.is_reachable(rules)),
        };
        let asn = relay.ips().next().and_then(|ip| asns.place(ip).asn);
        Self {
            state_since: standing.since,
            score: (standing.state != RelayState::New).then_some(score.total as u8),
            score_parts: score.parts,
            reachable,
            reasons,
            held: relay.facts().held,
            silent: relay.heard_at <= now - store::silence(&policy.settings),
            verified_addresses: relay.contact().addresses,
            asn,
            relay,
        }
    }
}
