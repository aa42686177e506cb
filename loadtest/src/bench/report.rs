//! Everything that a run found, in the shape of its JSON.

use serde::Serialize;

use super::Options;
use super::machine::Machine;
use super::stats::{LOSS_LIMIT, Spread, Summary, Trial};
use super::trial::{WINDOWS, warm_up};
use crate::load::{Shape, Workload};
use crate::network::Link;
use crate::relays::{Kind, Relay};

#[derive(Serialize)]
pub(super) struct Report {
    pub(super) version: &'static str,
    pub(super) machine: Machine,
    pub(super) method: Method,
    pub(super) relays: Vec<Relay>,
    pub(super) skipped: Vec<Skipped>,
    pub(super) warnings: Vec<&'static str>,
    pub(super) workloads: Vec<WorkloadResult>,
}

#[derive(Serialize)]
pub(super) struct Method {
    pub(super) link: Link,
    pub(super) queued: bool,
    pub(super) rounds: usize,
    pub(super) seconds: f64,
    warm_up_seconds: f64,
    pub(super) windows: [usize; 3],
    pub(super) loss_limit: f64,
}

impl Method {
    pub(super) fn new(options: &Options) -> Self {
        let duration = options.setup.seconds;
        Self {
            link: options.link,
            queued: options.queued,
            rounds: options.setup.rounds,
            seconds: duration.as_secs_f64(),
            warm_up_seconds: warm_up(duration).as_secs_f64(),
            windows: WINDOWS,
            loss_limit: LOSS_LIMIT,
        }
    }
}

#[derive(Serialize)]
pub(super) struct Skipped {
    pub(super) relay: Kind,
    pub(super) reason: String,
}

#[derive(Serialize)]
pub(super) struct WorkloadResult {
    pub(super) workload: Workload,
    #[serde(flatten)]
    pub(super) shape: Shape,
    pub(super) results: Vec<RelayResult>,
}

#[derive(Serialize)]
pub(super) struct RelayResult {
    pub(super) relay: Kind,
    pub(super) summary: Option<Summary>,
    /// Wavry's packets per CPU-second, divided by this relay's.
    pub(super) wavry_ratio: Option<Spread>,
    rounds: Vec<Trial>,
}

impl WorkloadResult {
    pub(super) fn new(workload: Workload, trials: Vec<(Kind, Vec<Trial>)>) -> Self {
        let ours = trials.iter().find(|(kind, _)| *kind == Kind::Wavry).map(|(_, ours)| ours);
        let ratio = |(kind, theirs): &(Kind, Vec<Trial>)| {
            Spread::of_ratios(ours.filter(|_| *kind != Kind::Wavry)?, theirs)
        };
        let ratios: Vec<_> = trials.iter().map(ratio).collect();
        let results = trials.into_iter().zip(ratios).map(|((relay, rounds), wavry_ratio)| {
            RelayResult { relay, summary: Summary::of(&rounds), wavry_ratio, rounds }
        });
        Self { workload, shape: workload.shape(), results: results.collect() }
    }
}
