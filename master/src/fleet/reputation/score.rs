//! Turning observations into a score from 0 to 100.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use wavry_protocol::Timestamp;

use super::observation::{Observation, Outcome};
use crate::base::settings::FleetSettings;

/// Each part starts at this mark, and returns to it as evidence fades.
const PRIOR_MARK: f64 = 0.8;
/// How many observations that start is worth, so that the first few do not swing the score.
const PRIOR_WEIGHT: f64 = 5.0;
/// The part of the score that comes of the master's own measurements, or can.
const MEASURED_WEIGHT: f64 = 0.7;
/// A part under this is worth a mention.
const POOR: f64 = 70.0;
const FAULTS: [&str; 5] =
    ["lost packets", "were delayed", "had packets altered", "timed out", "were refused as full"];
/// How many time-outs in a row are bad sessions: too few to demote a relay that is switched off.
const BAD_TIMEOUTS: u32 = 2;

/// A weighted mean of marks from 0 to 1.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct WeightedMean {
    marks: f64,
    weight: f64,
}

impl WeightedMean {
    fn add(&mut self, mark: f64, weight: f64) {
        self.marks += mark * weight;
        self.weight += weight;
    }

    fn decay(&mut self, kept: f64) {
        self.marks *= kept;
        self.weight *= kept;
    }

    fn percent(self, kept: f64) -> f64 {
        100.0 * (self.marks * kept + PRIOR_MARK * PRIOR_WEIGHT)
            / (self.weight * kept + PRIOR_WEIGHT)
    }
}

/// All that has been observed of one relay, in constant space.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct History {
    /// The time up to which the means have decayed.
    at: Option<Timestamp>,
    synthetic: WeightedMean,
    feedback: WeightedMean,
    handshakes: WeightedMean,
    round_trips: WeightedMean,
    probes: WeightedMean,
    lengths: WeightedMean,
    capacity: WeightedMean,
    /// For each of [`FAULTS`], a bit for each of the latest 64 sessions, newest lowest.
    faults: [u64; FAULTS.len()],
    /// In a row. A relay that is switched off fails every check until its silence is noticed, so
    /// only the first few of a run count.
    timeouts: u32,
    unanswered: u32,
}

/// The parts of a score, each from 0 to 100.
#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub(crate) struct Parts {
    /// Sessions, synthetic or reported, that went well: 25%.
    session_success: f64,
    /// What peers report: 20%.
    feedback: f64,
    /// Handshakes that did not time out: 15%.
    handshakes: f64,
    /// How quickly probes are answered: 15%.
    probe_round_trip: f64,
    /// Probes that are answered: 10%.
    probe_delivery: f64,
    /// Sessions that the relay did not cut short: 10%.
    session_length: f64,
    /// Sessions that it took when it claimed to have room: 5%.
    honest_capacity: f64,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Score {
    pub(crate) total: f64,
    /// The same with no peer's report in it.
    pub(super) measured: f64,
    pub(crate) parts: Parts,
}

impl History {
    pub(super) fn add(&mut self, observation: &Observation, now: Timestamp, rules: &FleetSettings) {
        self.decay(now, rules);
        let good = f64::from(!observation.is_failure(rules));
        match *observation {
            Observation::Probe { rtt: Some(rtt) } => {
                self.unanswered = 0;
                self.probes.add(1.0, 1.0);
                self.round_trips.add(quickness(rtt, rules), 1.0);
            }
            Observation::Probe { rtt: None } if self.unanswered < rules.unreachable_after => {
                self.unanswered += 1;
                self.probes.add(0.0, 1.0);
            }
            Observation::Synthetic { outcome: outcome @ Outcome::Carried { .. }, .. } => {
                self.timeouts = 0;
                self.synthetic.add(good, 1.0);
                self.handshakes.add(1.0, 1.0);
                self.capacity.add(1.0, 1.0);
                let [lossy, slow, altered] = outcome.faults(rules);
                self.remember([lossy, slow, altered, false, false]);
            }
            Observation::Synthetic { outcome: Outcome::TimedOut, .. }
                if self.is_reachable(rules) =>
            {
                self.timeouts += 1;
                if self.timeouts <= BAD_TIMEOUTS {
                    self.remember([false, false, false, true, false]);
                }
                self.synthetic.add(0.0, 1.0);
                self.handshakes.add(0.0, 1.0);
            }
            Observation::Synthetic { outcome: Outcome::Full { had_room: true }, .. } => {
                self.remember([false, false, false, false, true]);
                self.synthetic.add(0.0, 1.0);
                self.capacity.add(0.0, 1.0);
            }
            Observation::Feedback { weight, connected, rtt, length, ended_by_relay, .. }
                if weight > 0.0 =>
            {
                // A long round trip may be the peer's own doing, so it costs a quarter at most.
                let quick = rtt.map_or(1.0, |rtt| quickness(rtt, rules));
                self.feedback.add(good * (0.75 + 0.25 * quick), weight.min(1.0));
                // A user who leaves early says nothing against the relay.
                let lasted = length.as_secs_f64() / f64::from(rules.full_session_secs.max(1));
                if connected {
                    let mark = if ended_by_relay { lasted.min(1.0) } else { 1.0 };
                    self.lengths.add(mark, weight.min(1.0));
                }
            }
            _ => {}
        }
    }

    fn remember(&mut self, faults: [bool; FAULTS.len()]) {
        for (bits, fault) in self.faults.iter_mut().zip(faults) {
            *bits = *bits << 1 | u64::from(fault);
        }
    }

    pub(crate) fn score(&self, now: Timestamp, rules: &FleetSettings) -> Score {
        let kept = self.kept(now, rules);
        let mut sessions = self.synthetic;
        sessions.marks += self.feedback.marks;
        sessions.weight += self.feedback.weight;
        let parts = Parts {
            session_success: sessions.percent(kept),
            feedback: self.feedback.percent(kept),
            handshakes: self.handshakes.percent(kept),
            probe_round_trip: self.round_trips.percent(kept),
            probe_delivery: self.probes.percent(kept),
            session_length: self.lengths.percent(kept),
            honest_capacity: self.capacity.percent(kept),
        };
        let checks = 0.15 * parts.handshakes
            + 0.15 * parts.probe_round_trip
            + 0.10 * parts.probe_delivery
            + 0.05 * parts.honest_capacity;
        let reports = 0.20 * parts.feedback + 0.10 * parts.session_length;
        let total = checks + reports + 0.25 * parts.session_success;
        let measured = (checks + 0.25 * self.synthetic.percent(kept)) / MEASURED_WEIGHT;
        let ceiling = self.ceiling(rules).map_or(100.0, |(ceiling, _)| ceiling);
        Score { total: total.min(ceiling), measured: measured.min(ceiling), parts }
    }

    pub(crate) fn is_reachable(&self, rules: &FleetSettings) -> bool {
        self.timeouts < rules.unreachable_after
    }

    /// What holds the score down, worst first.
    pub(crate) fn reasons(&self, now: Timestamp, rules: &FleetSettings) -> Vec<String> {
        let mut reasons = Vec::new();
        if let Some((_, latest)) = self.ceiling(rules) {
            for (bits, fault) in self.faults.into_iter().zip(FAULTS) {
                let count = among(bits, latest);
                if count > 0 {
                    reasons.push(format!("{count} of the latest {latest} test sessions {fault}"));
                }
            }
        }
        if !self.is_reachable(rules) {
            reasons.push("the latest test sessions could not reach it".to_owned());
        }
        let parts = self.score(now, rules).parts;
        let poor = [
            (parts.session_success, "many sessions go badly"),
            (parts.feedback, "users report bad sessions"),
            (parts.handshakes, "handshakes time out"),
            (parts.probe_round_trip, "probes are answered slowly"),
            (parts.probe_delivery, "probes go unanswered"),
            (parts.session_length, "sessions are cut short"),
            (parts.honest_capacity, "it refuses sessions while it claims to have room"),
        ];
        reasons.extend(poor.iter().filter(|(part, _)| *part < POOR).map(|(_, why)| (*why).into()));
        reasons
    }

    /// The most that a relay may score for its latest sessions, and how many those are. No mean
    /// could do this: a good week outweighs a bad hour, and a dropper still answers its probes.
    fn ceiling(&self, rules: &FleetSettings) -> Option<(f64, u32)> {
        let bad = self.faults.iter().fold(0, |bad, bits| bad | bits);
        let few = 2 * rules.bad_sessions_to_degrade;
        if bad.count_ones() >= rules.bad_sessions_to_quarantine {
            Some((f64::from(rules.quarantine_score.saturating_sub(1)), u64::BITS))
        } else if among(bad, few) >= rules.bad_sessions_to_degrade {
            Some((f64::from(rules.degraded_score.saturating_sub(1)), few))
        } else {
            None
        }
    }

    fn kept(&self, now: Timestamp, rules: &FleetSettings) -> f64 {
        match self.at {
            Some(at) if at < now => {
                let age = (now.as_millis() - at.as_millis()) as f64 / 1000.0;
                (-age / f64::from(rules.score_half_life_secs.max(1))).exp2()
            }
            _ => 1.0,
        }
    }

    fn decay(&mut self, now: Timestamp, rules: &FleetSettings) {
        let kept = self.kept(now, rules);
        self.at = Some(now);
        self.synthetic.decay(kept);
        self.feedback.decay(kept);
        self.handshakes.decay(kept);
        self.round_trips.decay(kept);
        self.probes.decay(kept);
        self.lengths.decay(kept);
        self.capacity.decay(kept);
    }
}

fn among(bits: u64, latest: u32) -> u32 {
    (bits & !u64::MAX.checked_shl(latest).unwrap_or(0)).count_ones()
}

fn quickness(rtt: Duration, rules: &FleetSettings) -> f64 {
    let share = 1000.0 * rtt.as_secs_f64() / f64::from(rules.bad_round_trip_ms.max(1));
    ((1.0 - share) / 0.8).clamp(0.0, 1.0)
}
