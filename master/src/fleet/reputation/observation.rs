//! What can be learnt of a relay. None of it is the relay's own word.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use wavry_protocol::NoiseKey;

use crate::base::settings::FleetSettings;

pub(crate) enum Observation {
    /// The master's probe, with no round trip if it went unanswered.
    Probe { rtt: Option<Duration> },
    /// The master's own session through one advertised address.
    Synthetic { route: Route, outcome: Outcome },
    /// A peer's account of its session. The weight and the loss are from 0 to 1.
    Feedback {
        weight: f64,
        connected: bool,
        loss: Option<f64>,
        rtt: Option<Duration>,
        length: Duration,
        ended_by_relay: bool,
    },
}

/// One way to a relay.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Route {
    pub(crate) noise_key: NoiseKey,
    /// As the relay advertises it.
    pub(crate) address: String,
    /// What that resolved to.
    pub(crate) ip: IpAddr,
}

/// How a synthetic session went.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Outcome {
    /// Both peers bound. The added delay is the part of the delay beyond the relay's own answers.
    Carried {
        loss: f64,
        delay: Duration,
        added_delay: Duration,
        jitter: Duration,
        corrupted: bool,
    },
    TimedOut,
    /// The relay refused it for want of room.
    Full {
        /// Whether it was open to new sessions when this one began. What it says afterwards is no
        /// excuse, since it can send a heartbeat at will.
        had_room: bool,
    },
}

impl Outcome {
    pub(crate) fn delivered(self) -> bool {
        matches!(self, Self::Carried { loss, .. } if loss < 1.0)
    }

    /// Whether the session was carried but lossy, slow or corrupted, in that order.
    pub(crate) fn faults(self, rules: &FleetSettings) -> [bool; 3] {
        let Self::Carried { loss, delay, added_delay, jitter, corrupted } = self else {
            return [false; 3];
        };
        // A relay that delays its own answers too shows no added delay.
        let slow = added_delay.max(jitter).as_millis() > rules.bad_delay_ms.into()
            || delay.as_millis() > rules.bad_round_trip_ms.into();
        [is_lossy(loss, rules), slow, corrupted]
    }
}

impl Observation {
    /// Whether it tells against the relay in a way that a fault in the network could explain.
    pub(crate) fn is_failure(&self, rules: &FleetSettings) -> bool {
        match *self {
            Self::Probe { rtt } => rtt.is_none(),
            Self::Synthetic { outcome: Outcome::TimedOut, .. } => true,
            Self::Synthetic { outcome, .. } => outcome.faults(rules) != [false; 3],
            Self::Feedback { connected, loss, ended_by_relay, .. } => {
                !connected || ended_by_relay || loss.is_some_and(|loss| is_lossy(loss, rules))
            }
        }
    }
}

fn is_lossy(loss: f64, rules: &FleetSettings) -> bool {
    loss > f64::from(rules.bad_loss_percent) / 100.0
}

/// Failing for longer than this is taken for the relay's own trouble, and no sign of an outage.
pub(crate) const LONGEST_OUTAGE: Duration = Duration::from_secs(6 * 3600);

/// Whether so many relays fail at once that the fault is likely the master's own.
pub(crate) fn is_outage(failing: u64, watched: u64, rules: &FleetSettings) -> bool {
    failing >= rules.outage_relays.into()
        && failing * 100 >= watched * u64::from(rules.outage_percent)
}
