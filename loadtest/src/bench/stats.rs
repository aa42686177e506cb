//! From counts to the figures that are quoted.

use std::time::Duration;

use serde::Serialize;

use crate::load::Counts;

/// A window that loses this share of its packets, or more, does not count.
pub(super) const LOSS_LIMIT: f64 = 0.01;

/// One window's measurement.
#[derive(Debug, Clone, Copy, Serialize)]
pub(super) struct Sample {
    pub(super) window: usize,
    sent: u64,
    delivered: u64,
    stray: u64,
    cpu_seconds: f64,
    wall_seconds: f64,
    loss: f64,
    pub(super) per_cpu_second: f64,
    per_wall_second: f64,
}

impl Sample {
    pub(super) fn new(window: usize, counts: Counts, cpu: Duration) -> Self {
        let Counts { sent, delivered, stray, elapsed } = counts;
        let (cpu_seconds, wall_seconds) = (cpu.as_secs_f64(), elapsed.as_secs_f64());
        Self {
            window,
            sent,
            delivered,
            stray,
            cpu_seconds,
            wall_seconds,
            loss: (sent - delivered) as f64 / sent as f64,
            per_cpu_second: delivered as f64 / cpu_seconds,
            per_wall_second: delivered as f64 / wall_seconds,
        }
    }
}

/// One round of one relay.
#[derive(Debug, Serialize)]
pub(crate) struct Trial {
    /// The fastest window among those under the loss limit.
    best_window: Option<usize>,
    samples: Vec<Sample>,
}

impl Trial {
    pub(super) fn new(samples: Vec<Sample>) -> Self {
        let best = samples
            .iter()
            .filter(|sample| sample.loss < LOSS_LIMIT)
            .max_by(|a, b| a.per_cpu_second.total_cmp(&b.per_cpu_second));
        Self { best_window: best.map(|sample| sample.window), samples }
    }

    /// The CPU time for each packet, at the best window.
    pub(crate) fn nanoseconds(&self) -> Option<f64> {
        self.best().map(|best| 1e9 / best.per_cpu_second)
    }

    /// The most packets delivered in a second, at any window under the loss limit.
    pub(crate) fn peak(&self) -> Option<f64> {
        let good = self.samples.iter().filter(|sample| sample.loss < LOSS_LIMIT);
        good.map(|sample| sample.per_wall_second).max_by(f64::total_cmp)
    }

    pub(super) fn best(&self) -> Option<&Sample> {
        self.samples.iter().find(|sample| Some(sample.window) == self.best_window)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Spread {
    pub(crate) median: f64,
    pub(crate) min: f64,
    pub(crate) max: f64,
}

impl Spread {
    pub(crate) fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let (&min, &max) = (values.first()?, values.last()?);
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Some(Self { median, min, max })
    }

    /// How many times faster `ours` was than `theirs`, round by round. Trials of one round share
    /// the same seconds, so a slow spell of the machine cancels.
    pub(super) fn of_ratios(ours: &[Trial], theirs: &[Trial]) -> Option<Self> {
        Self::of(ours.iter().zip(theirs).filter_map(|(ours, theirs)| {
            Some(ours.best()?.per_cpu_second / theirs.best()?.per_cpu_second)
        }))
    }
}

/// A relay's rounds, each at its best window.
#[derive(Debug, Serialize)]
pub(super) struct Summary {
    pub(super) per_cpu_second: Spread,
    pub(super) per_wall_second: Spread,
    /// The share of the time for which the relay ran. Well under 1, the load set the pace.
    pub(super) busy: Spread,
    pub(super) loss: Spread,
    /// The window chosen in each round that counted.
    pub(super) windows: Vec<usize>,
}

impl Summary {
    /// `None` if no round had a window under the loss limit.
    pub(super) fn of(trials: &[Trial]) -> Option<Self> {
        let best = || trials.iter().filter_map(Trial::best);
        Some(Self {
            per_cpu_second: Spread::of(best().map(|sample| sample.per_cpu_second))?,
            per_wall_second: Spread::of(best().map(|sample| sample.per_wall_second))?,
            busy: Spread::of(best().map(|sample| sample.cpu_seconds / sample.wall_seconds))?,
            loss: Spread::of(best().map(|sample| sample.loss))?,
            windows: best().map(|sample| sample.window).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A second in which 1,000 packets were sent.
    fn sample(window: usize, delivered: u64, cpu_millis: u64) -> Sample {
        let counts = Counts { sent: 1000, delivered, stray: 0, elapsed: Duration::from_secs(1) };
        Sample::new(window, counts, Duration::from_millis(cpu_millis))
    }

    fn trials(rounds: &[(u64, u64)]) -> Vec<Trial> {
        rounds.iter().map(|&(got, cpu)| Trial::new(vec![sample(64, got, cpu)])).collect()
    }

    #[test]
    fn median_is_the_middle_value_or_the_mean_of_two() {
        let spread = |values: &[f64]| Spread::of(values.iter().copied());
        assert_eq!(spread(&[9.0, 1.0, 2.0]), Some(Spread { median: 2.0, min: 1.0, max: 9.0 }));
        assert_eq!(spread(&[9.0, 1.0, 2.0, 3.0]).unwrap().median, 2.5);
        assert_eq!(spread(&[]), None);
    }

    #[test]
    fn rates_count_only_what_was_delivered() {
        let Sample { per_cpu_second, per_wall_second, loss, .. } = sample(64, 750, 500);
        assert_eq!((per_cpu_second, per_wall_second, loss), (1500.0, 750.0, 0.25));
    }

    #[test]
    fn best_window_is_the_fastest_that_loses_under_one_percent() {
        let samples = vec![sample(64, 1000, 500), sample(256, 991, 250), sample(1024, 990, 125)];
        assert_eq!(Trial::new(samples).best().unwrap().window, 256);
    }

    #[test]
    fn lossy_rounds_are_left_out_of_a_summary() {
        let summary = Summary::of(&trials(&[(1000, 500), (900, 1), (1000, 250)])).unwrap();
        assert_eq!(summary.per_cpu_second, Spread { median: 3000.0, min: 2000.0, max: 4000.0 });
        assert_eq!(summary.windows, [64, 64]);
        assert!(Summary::of(&trials(&[(900, 1)])).is_none());
    }

    #[test]
    fn ratios_pair_trials_of_the_same_round() {
        let ours = trials(&[(1000, 500), (1000, 1), (1000, 125)]);
        let theirs = trials(&[(1000, 250), (900, 500), (1000, 500)]);
        let expected = Spread { median: 2.25, min: 0.5, max: 4.0 };
        assert_eq!(Spread::of_ratios(&ours, &theirs), Some(expected));
    }
}
