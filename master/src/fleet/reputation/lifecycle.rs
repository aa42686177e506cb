//! How a relay gains and loses trust.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use wavry_protocol::Timestamp;

use super::observation::Observation;
use super::score::History;
use crate::base::settings::FleetSettings;

/// How far the master trusts a relay.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RelayState {
    /// No session through it has worked yet. It is never chosen.
    #[default]
    New,
    /// It gets a small share of sessions while an active relay has room.
    Probation,
    /// It is trusted.
    Active,
    /// Its score is low. It is chosen only when no healthy relay has room.
    Degraded,
    /// It is never chosen, and its sessions are moved.
    Quarantined,
    /// An admin has banned it. It is never stored, since a ban runs out by itself.
    Banned,
}

use RelayState::{Active, Banned, Degraded, New, Probation, Quarantined};

impl RelayState {
    pub(crate) const ALL: [Self; 6] = [New, Probation, Active, Degraded, Quarantined, Banned];

    pub(crate) fn name(self) -> &'static str {
        match self {
            New => "new",
            Probation => "probation",
            Active => "active",
            Degraded => "degraded",
            Quarantined => "quarantined",
            Banned => "banned",
        }
    }
}

/// A relay's state, and all that decides its next one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Reputation {
    /// It has a column of its own.
    #[serde(skip)]
    pub(crate) state: RelayState,
    pub(crate) since: Timestamp,
    /// Why it entered this state.
    pub(super) cause: String,
    pub(crate) history: History,
    /// Good sessions in this state.
    sessions: f64,
    /// Whether it recovers to active, and not to probation.
    graduated: bool,
    recovering_since: Option<Timestamp>,
    /// How the latest synthetic session went, outage or not.
    pub(crate) session_failed: Option<bool>,
    probe_failed: bool,
    pub(crate) failing_since: Option<Timestamp>,
}

/// What the lifecycle needs to know besides.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Facts {
    pub(crate) enrolled: bool,
    /// Whether a session through it has ever worked.
    pub(crate) verified: bool,
    /// Whether it is held as one of a cluster.
    pub(crate) held: bool,
}

/// A state to enter, and why.
pub(crate) type Change = (RelayState, String);

impl Reputation {
    pub(crate) fn new(now: Timestamp) -> Self {
        Self {
            state: New,
            since: now,
            cause: "volunteered".to_owned(),
            history: History::default(),
            sessions: 0.0,
            graduated: false,
            recovering_since: None,
            session_failed: None,
            probe_failed: false,
            failing_since: None,
        }
    }

    /// Notes whether the relay is failing, which is how an outage is seen.
    pub(crate) fn note(
        &mut self,
        observation: &Observation,
        now: Timestamp,
        rules: &FleetSettings,
    ) {
        match observation {
            Observation::Probe { rtt } => self.probe_failed = rtt.is_none(),
            Observation::Synthetic { .. } => {
                self.session_failed = Some(observation.is_failure(rules));
            }
            Observation::Feedback { .. } => {}
        }
        let failing = self.probe_failed || self.session_failed == Some(true);
        self.failing_since = failing.then(|| self.failing_since.unwrap_or(now));
    }

    /// Counts an observation, unless it is a failure during an outage.
    pub(crate) fn count(
        &mut self,
        observation: &Observation,
        outage: bool,
        now: Timestamp,
        rules: &FleetSettings,
    ) {
        let failure = observation.is_failure(rules);
        if failure && outage {
            return;
        }
        self.history.add(observation, now, rules);
        self.sessions += match *observation {
            _ if failure => 0.0,
            Observation::Synthetic { outcome, .. } if outcome.delivered() => 1.0,
            Observation::Feedback { weight, .. } if weight > 0.0 => weight.min(1.0),
            _ => 0.0,
        };
    }

    /// The change that is due, if any.
    pub(crate) fn review(
        &mut self,
        facts: Facts,
        now: Timestamp,
        rules: &FleetSettings,
    ) -> Option<Change> {
        let over = |since: Timestamp, secs: u32| now >= since + Duration::from_secs(secs.into());
        match self.state {
            New if facts.verified => return Some((Probation, "a session worked".to_owned())),
            Quarantined if over(self.since, rules.quarantine_secs) => {
                return Some((facts.state_after_quarantine(), "the quarantine ran out".to_owned()));
            }
            New | Quarantined | Banned => return None,
            Probation | Active | Degraded => {}
        }
        let score = self.history.score(now, rules);
        let fell = |state| {
            let mut reasons = vec![format!("score {}", score.total as u8)];
            reasons.extend(self.history.reasons(now, rules));
            Some((state, reasons.join("; ")))
        };
        // Accounts can lie, so the master must have seen trouble for itself. An enrolled relay may
        // be the only one, and a poor relay is better than none.
        if !facts.enrolled
            && score.total < rules.quarantine_score.into()
            && score.measured < rules.degraded_score.into()
        {
            return fell(Quarantined);
        }
        match self.state {
            Degraded if score.total > rules.recovery_score.into() => {
                let next = if self.graduated { Active } else { Probation };
                over(*self.recovering_since.get_or_insert(now), rules.recovery_secs)
                    .then(|| (next, format!("its score stayed over {}", rules.recovery_score)))
            }
            Degraded => {
                self.recovering_since = None;
                None
            }
            _ if score.total < rules.degraded_score.into() => fell(Degraded),
            Probation
                if !facts.held
                    && over(self.since, rules.probation_secs)
                    && self.sessions >= rules.probation_sessions.into()
                    && score.total > rules.probation_score.into() =>
            {
                Some((Active, format!("it passed probation with score {}", score.total as u8)))
            }
            _ => None,
        }
    }

    pub(crate) fn enter(&mut self, (state, cause): Change, now: Timestamp) {
        if self.state == Quarantined && state != Quarantined {
            // It was not checked meanwhile, and the old evidence would send it straight back.
            *self = Self::new(now);
        }
        self.graduated |= state == Active;
        (self.state, self.cause, self.since) = (state, cause, now);
        (self.sessions, self.recovering_since) = (0.0, None);
    }

    /// What the relay is waiting for, in words for its operator.
    pub(crate) fn describe_next(&self, rules: &FleetSettings) -> Option<String> {
        let after = |since: Timestamp, secs: u32| {
            (since + Duration::from_secs(secs.into())).whole_seconds()
        };
        match self.state {
            Probation => Some(format!(
                "probation lasts until {} at least, and takes {} good sessions ({} so far) and a \
                 score over {}",
                after(self.since, rules.probation_secs),
                rules.probation_sessions,
                self.sessions as u64,
                rules.probation_score
            )),
            Degraded => Some(format!(
                "degraded ({}) until its score has been over {} for {} seconds",
                self.cause, rules.recovery_score, rules.recovery_secs
            )),
            Quarantined => Some(format!(
                "quarantined ({}) until {}",
                self.cause,
                after(self.since, rules.quarantine_secs)
            )),
            New | Active | Banned => None,
        }
    }
}

impl Facts {
    /// Where a relay goes from quarantine.
    pub(crate) fn state_after_quarantine(self) -> RelayState {
        match self {
            Self { enrolled: true, .. } => Active,
            Self { verified: true, .. } => Probation,
            _ => New,
        }
    }
}

#[cfg(test)]
mod tests;
