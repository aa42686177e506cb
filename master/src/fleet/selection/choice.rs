//! The draw among relays.

use std::collections::HashMap;

use fastrand::Rng;
use wavry_protocol::RelayId;
use wavry_protocol::api::Vantage;

use crate::base::settings::FleetSettings;
use crate::fleet::relays::has_room;
use crate::fleet::reputation::{Network, RelayState};

/// Room beyond this adds no weight, so a relay cannot win every session by boasting.
const MAX_ROOM: u64 = 100;
const MAX_ROUND_TRIPS: usize = 32;
/// Round trips in milliseconds, assumed where none was measured.
const SAME_REGION: f64 = 20.0;
const UNKNOWN_REGION: f64 = 60.0;
const OTHER_REGION: f64 = 120.0;
/// Added to each path, so that a few milliseconds among near relays decide little.
const SLACK: f64 = 40.0;
const HELD_WEIGHT: f64 = 0.25;

/// A relay that is up, verified and not draining.
pub(super) struct Candidate<'a> {
    pub(super) id: RelayId,
    pub(super) state: RelayState,
    pub(super) score: f64,
    pub(super) reachable: bool,
    /// As one of a cluster.
    pub(super) held: bool,
    pub(super) sessions: u64,
    pub(super) max_sessions: u64,
    pub(super) region: Option<&'a str>,
    /// None for an enrolled relay, which competes on its own.
    pub(super) network: Option<Network>,
}

impl Candidate<'_> {
    /// Whether it would be chosen if there were no other.
    pub(super) fn is_eligible(&self) -> bool {
        use RelayState::{Active, Degraded, Probation};
        has_room(self.sessions, self.max_sessions, self.network.is_none())
            && matches!(self.state, Active | Probation | Degraded)
    }

    fn weight(&self, vantages: &[Vantage]) -> f64 {
        let room = self.max_sessions - self.sessions;
        let idle = room.min(MAX_ROOM) as f64 * room as f64 / self.max_sessions as f64;
        let path: f64 = vantages.iter().map(|vantage| self.round_trip(vantage)).sum();
        let merit = self.score.max(1.0) / (SLACK + path);
        idle * merit * merit * if self.held { HELD_WEIGHT } else { 1.0 }
    }

    fn round_trip(&self, vantage: &Vantage) -> f64 {
        let mut measured = vantage.round_trips.iter().take(MAX_ROUND_TRIPS);
        match (measured.find(|trip| trip.relay_id == self.id), &vantage.region, self.region) {
            (Some(trip), ..) => trip.ms.into(),
            (None, Some(peer), Some(relay)) if peer.eq_ignore_ascii_case(relay) => SAME_REGION,
            (None, Some(_), Some(_)) => OTHER_REGION,
            _ => UNKNOWN_REGION,
        }
    }
}

/// A candidate's index and weight.
type Weighted = (usize, f64);

/// The index of the relay for a session between the peers at `vantages`.
pub(super) fn choose(
    candidates: &[Candidate],
    vantages: &[Vantage],
    rules: &FleetSettings,
    rng: &mut Rng,
) -> Option<usize> {
    use RelayState::{Active, Degraded, Probation};
    let mut tier = |admits: fn(&Candidate) -> bool| {
        shortlist(candidates, admits, vantages, rules.candidates_per_network as usize, rng)
    };
    let healthy = tier(|relay| relay.reachable && matches!(relay.state, Active | Probation));
    // A poor relay is better than none, and it may be the master that cannot reach the others.
    if healthy.is_empty() {
        let mut rest = tier(|relay| relay.reachable && relay.state == Degraded);
        if rest.is_empty() {
            rest = tier(|_| true);
        }
        return draw(&rest, rng);
    }
    let (active, probation): (Vec<_>, Vec<_>) =
        healthy.iter().partition(|(index, _)| candidates[*index].state == Active);
    let share = total(&probation) / total(&healthy);
    let cap = f64::from(rules.probation_share_percent) / 100.0;
    let on_trial = active.is_empty() || rng.f64() < share.min(cap);
    draw(if on_trial { &probation } else { &active }, rng)
}

/// The admitted candidates with room, and of each network only `most`, drawn by weight.
fn shortlist(
    candidates: &[Candidate],
    admits: fn(&Candidate) -> bool,
    vantages: &[Vantage],
    most: usize,
    rng: &mut Rng,
) -> Vec<Weighted> {
    let volunteers = candidates.iter().filter(|relay| relay.network.is_some()).count();
    let (mut weighted, mut places) = (Vec::new(), HashMap::with_capacity(volunteers));
    // In the order in which they were met, so that a seed decides the outcome.
    let mut networks = Vec::<Vec<Weighted>>::new();
    for (index, relay) in candidates.iter().enumerate() {
        if !relay.is_eligible() || !admits(relay) {
            continue;
        }
        let entry = (index, relay.weight(vantages));
        let Some(network) = relay.network else {
            weighted.push(entry);
            continue;
        };
        match *places.entry(network).or_insert(networks.len()) {
            place if place < networks.len() => networks[place].push(entry),
            _ => networks.push(vec![entry]),
        }
    }
    for mut members in networks {
        if members.len() <= most {
            weighted.append(&mut members);
            continue;
        }
        // Active ones first, or a flood of newcomers could crowd a neighbour out.
        let (mut active, mut others): (Vec<_>, Vec<_>) =
            members.iter().partition(|(index, _)| candidates[*index].state == RelayState::Active);
        // One place stays open to the others, who could not otherwise earn any trust.
        let for_active = if most > 1 && !others.is_empty() { most - 1 } else { most };
        for place in 0..most {
            let from = if place < for_active && !active.is_empty() || others.is_empty() {
                &mut active
            } else {
                &mut others
            };
            weighted.extend(position(from, rng).map(|at| from.swap_remove(at)));
        }
    }
    weighted
}

fn total(weighted: &[Weighted]) -> f64 {
    weighted.iter().map(|(_, weight)| weight).sum()
}

fn draw(weighted: &[Weighted], rng: &mut Rng) -> Option<usize> {
    position(weighted, rng).map(|at| weighted[at].0)
}

fn position(weighted: &[Weighted], rng: &mut Rng) -> Option<usize> {
    let mut left = rng.f64() * total(weighted);
    let hit = weighted.iter().position(|(_, weight)| {
        left -= weight;
        left < 0.0
    });
    // Rounding can leave a little over.
    hit.or(weighted.len().checked_sub(1))
}

#[cfg(test)]
mod tests;
