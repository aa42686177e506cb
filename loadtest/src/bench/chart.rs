//! The report as an SVG bar chart, with one panel for each workload.

use std::fmt::{self, Formatter};

use super::report::{Report, WorkloadResult};
use super::stats::Spread;
use super::table::thousands;
use crate::load::Shape;
use crate::relays::Kind;

const WIDTH: usize = 720;
const LEFT: f64 = 120.0;
const LONGEST_BAR: f64 = 520.0;
const ROW: usize = 22;
const TOP: usize = 64;
/// A panel's heading, and the gap under its bars.
const MARGIN: usize = 44;

pub(super) struct Chart<'a>(pub(super) &'a Report);

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Report { workloads, relays, method, .. } = self.0;
        let panel = MARGIN + ROW * relays.len();
        let height = TOP + panel * workloads.len();
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#1f2933">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="bold">Thousands of packets for each second of CPU time</text>
<text x="16" y="46" fill="#616e7c">Median and range of {} rounds over {}. Each panel has its own scale.</text>"##,
            method.rounds, method.link
        )?;
        for (n, workload) in workloads.iter().enumerate() {
            draw_panel(f, workload, TOP + n * panel)?;
        }
        writeln!(f, "</svg>")
    }
}

fn draw_panel(f: &mut Formatter<'_>, result: &WorkloadResult, top: usize) -> fmt::Result {
    let Shape { sessions, datagram_bytes, burst } = result.shape;
    writeln!(
        f,
        r##"<text x="16" y="{}"><tspan font-weight="bold">{}</tspan><tspan dx="8" fill="#616e7c">{sessions} sessions, {datagram_bytes} bytes, {burst} at a time</tspan></text>"##,
        top + 16,
        result.workload
    )?;
    let rates = result.results.iter().map(|of| Some(of.summary.as_ref()?.per_cpu_second));
    let scale = LONGEST_BAR / rates.clone().flatten().map(|rate| rate.max).fold(1.0, f64::max);
    for (n, (of, rate)) in result.results.iter().zip(rates).enumerate() {
        let y = top + 26 + n * ROW;
        let (middle, baseline) = (y + 8, y + 13);
        writeln!(
            f,
            r#"<text x="{}" y="{baseline}" text-anchor="end">{}</text>"#,
            LEFT - 8.0,
            of.relay
        )?;
        let Some(Spread { median, min, max }) = rate else {
            writeln!(f, r#"<text x="{LEFT}" y="{baseline}">too much loss</text>"#)?;
            continue;
        };
        let colour = match of.relay {
            Kind::Wavry => "#2680c2",
            Kind::Coturn | Kind::TurnRs => "#e8a33d",
            _ => "#b8c2cc",
        };
        let [bar, from, to] = [median * scale, LEFT + min * scale, LEFT + max * scale];
        writeln!(
            f,
            r##"<rect x="{LEFT}" y="{y}" width="{bar:.1}" height="16" fill="{colour}"/><path d="M{from:.1} {middle}H{to:.1}" stroke="#1f2933"/><text x="{:.1}" y="{baseline}">{}</text>"##,
            to + 6.0,
            thousands(median)
        )?;
    }
    Ok(())
}
