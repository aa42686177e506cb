//! The report as Markdown that also reads well in a terminal.

use std::collections::BTreeSet;
use std::fmt::{self, Formatter};

use super::report::{RelayResult, Report};
use super::stats::Spread;
use crate::load::Shape;
use crate::network::Link;

type Row = [String; 7];

const HEADINGS: [&str; 7] =
    ["Relay", "Per CPU-second", "Wavry / this", "Per second", "Busy", "Worst loss", "Window"];

impl fmt::Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { machine, method, .. } = self;
        let link = match method.link {
            Link::Loopback => "on loopback, which flatters GSO",
            Link::Veth => "across a veth pair with offloads on, which flatters GSO",
            Link::VethPlain => "across a veth pair with offloads off",
        };
        writeln!(f, "Thousands of packets delivered, {link}.")?;
        if method.queued {
            writeln!(f, "Each relay was stopped while a window was sent.")?;
        }
        writeln!(
            f,
            "Median (range) of {} x {} s, each at the best of windows {:?} that lost under {}%.",
            method.rounds,
            method.seconds,
            method.windows,
            method.loss_limit * 100.0
        )?;
        for result in &self.workloads {
            let Shape { sessions, datagram_bytes, burst } = result.shape;
            let shape = format!("{sessions} sessions, {datagram_bytes} bytes, {burst} at a time");
            writeln!(f, "\n**{}**: {shape}\n", result.workload)?;
            let rows: Vec<_> = result.results.iter().map(|of| row(of, method.rounds)).collect();
            write_table(f, &rows)?;
        }
        writeln!(f, "\n- {}, Linux {}", machine.cpu, machine.kernel)?;
        writeln!(
            f,
            "- Cores: {}, the relay on {} and the load on {}; socket buffers of {} KiB",
            machine.cores,
            machine.relay_core,
            machine.load_core,
            machine.socket_buffer_bytes / 1024
        )?;
        for relay in &self.relays {
            write!(f, "- {} {}", relay.kind, relay.version)?;
            relay.extra_flags.iter().try_for_each(|flag| write!(f, " `{flag}`"))?;
            writeln!(f)?;
        }
        for skipped in &self.skipped {
            writeln!(f, "- {} was left out: {}", skipped.relay, skipped.reason)?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "- Warning: {warning}"))
    }
}

fn row(result: &RelayResult, rounds: usize) -> Row {
    let relay = result.relay.to_string();
    let Some(summary) = &result.summary else {
        return [&relay, "too much loss", "", "", "", "", ""].map(str::to_owned);
    };
    let mut rate = spread(summary.per_cpu_second, thousands);
    if summary.windows.len() < rounds {
        rate += &format!(", {} of {rounds} rounds", summary.windows.len());
    }
    let ratio = result.wavry_ratio.map(|ratio| spread(ratio, |value| format!("{value:.2}")));
    let windows = BTreeSet::from_iter(&summary.windows).into_iter().map(usize::to_string);
    [
        relay,
        rate,
        ratio.unwrap_or_default(),
        thousands(summary.per_wall_second.median),
        format!("{:.0}%", summary.busy.median * 100.0),
        format!("{:.2}%", summary.loss.max * 100.0),
        windows.collect::<Vec<_>>().join(", "),
    ]
}

fn write_table(f: &mut Formatter<'_>, rows: &[Row]) -> fmt::Result {
    let widths: [usize; 7] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].len()).fold(HEADINGS[column].len(), usize::max)
    });
    let head = [HEADINGS.map(str::to_owned), widths.map(|width| "-".repeat(width))];
    for row in head.iter().chain(rows) {
        row.iter().zip(widths).try_for_each(|(cell, width)| write!(f, "| {cell:<width$} "))?;
        writeln!(f, "|")?;
    }
    Ok(())
}

fn spread(Spread { median, min, max }: Spread, show: fn(f64) -> String) -> String {
    format!("{} ({}-{})", show(median), show(min), show(max))
}

/// A rate in whole thousands, with its digits grouped.
pub(super) fn thousands(rate: f64) -> String {
    match (rate / 1000.0).round() as u64 {
        count @ ..1000 => count.to_string(),
        count => format!("{},{:03}", count / 1000, count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_rounded_to_thousands_and_grouped() {
        assert_eq!([164_400.0, 999_600.0, 2_086_000.0].map(thousands), ["164", "1,000", "2,086"]);
    }
}
