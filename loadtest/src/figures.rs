//! Named figures, each gathered over a run's rounds.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;

use crate::bench::{Machine, Spread};

#[derive(Default)]
pub(crate) struct Figures(Vec<(String, Vec<f64>)>);

impl Figures {
    /// Adds one round's value. The name says the unit.
    pub(crate) fn add(&mut self, name: impl Into<String>, value: f64) {
        let name = name.into();
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, values)) => values.push(value),
            None => self.0.push((name, vec![value])),
        }
    }

    pub(crate) fn print(&self, machine: &Machine, json: bool) -> Result<()> {
        let spreads = self.0.iter().filter_map(|(name, values)| {
            Some((name, Spread::of(values.iter().copied())?, values.len()))
        });
        let text = if json {
            let figure = |(name, Spread { median, min, max }, rounds)| json!({ "name": name, "median": median, "min": min, "max": max, "rounds": rounds });
            let figures: Vec<_> = spreads.map(figure).collect();
            format!(
                "{:#}\n",
                json!({ "machine": machine, "warnings": machine.warnings(), "figures": figures })
            )
        } else {
            let row = |(name, Spread { median, min, max }, rounds)| {
                let range =
                    if rounds > 1 { format!("{}-{}", show(min), show(max)) } else { "".into() };
                format!("| {name} | {} | {range} |\n", show(median))
            };
            let (rows, Machine { cpu, kernel, cores, .. }) =
                (spreads.map(row).collect::<String>(), machine);
            format!(
                "| Figure | Median | Range |\n|---|---|---|\n{rows}\n- {cpu}, Linux {kernel}, {cores} cores\n"
            ) + &machine
                .warnings()
                .iter()
                .flat_map(|it| ["- Warning: ", it, "\n"])
                .collect::<String>()
        };
        io::stdout().write_all(text.as_bytes()).context("cannot write to standard output")
    }
}

/// The median and the 99th percentile, or `None` of nothing.
pub(crate) fn percentiles(times: &mut [Duration]) -> Option<[Duration; 2]> {
    let last = times.len().checked_sub(1)?;
    Some([50, 99].map(|percent| *times.select_nth_unstable((last * percent).div_ceil(100)).1))
}

fn show(value: f64) -> String {
    match value {
        _ if value >= 100.0 || value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_round_towards_the_slower() {
        let mut times: Vec<_> = (1..=200).rev().map(Duration::from_millis).collect();
        assert_eq!(percentiles(&mut times), Some([101, 199].map(Duration::from_millis)));
        assert_eq!(percentiles(&mut []), None);
    }
}
