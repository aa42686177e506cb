//! Graphs over time, as SVG.
//!
//! Axes and labels are placed in percentages, and only the shapes are stretched, so a graph fits
//! any width with its text at one size.

use maud::{Markup, html};
use wavry_protocol::Timestamp;

use super::words;

const HEIGHT: f64 = 100.0;

pub(super) struct Chart<'a> {
    /// What the graph shows, for those who cannot see it.
    pub(super) summary: String,
    pub(super) times: &'a [Timestamp],
    pub(super) shape: Shape,
    /// Puts a value in words.
    pub(super) words: fn(u64) -> String,
}

/// A series may be shorter than the times.
pub(super) enum Shape {
    Area(Vec<u64>),
    /// A whole, and the part of it that is drawn beneath.
    Stack(Vec<u64>, Vec<u64>),
    Bars(Vec<u64>),
}

impl Chart<'_> {
    pub(super) fn draw(&self) -> Markup {
        let (Shape::Area(values) | Shape::Stack(values, _) | Shape::Bars(values)) = &self.shape;
        let (step, lines) = scale(values.iter().copied().max().unwrap_or(0));
        let (top, count) = (step as f64 * lines as f64, self.times.len());
        let across = |n: usize| format!("{:.2}%", 100.0 * n as f64 / count as f64);
        html! {
            svg.chart role="img" aria-label=(self.summary) {
                @for line in 0..=lines {
                    @let y = format!("{:.2}%", 100.0 - 100.0 * line as f64 / lines as f64);
                    @let (value, prefix) = words::scaled(step.saturating_mul(line));
                    line.axis[line == 0] x2="100%" y1=(y) y2=(y) {}
                    text.y x="-8" y=(y) dy="4" { (value) (prefix) }
                }
                @for (n, label) in ticks(self.times) {
                    svg x=(across(n)) y="100%" { line.axis y2="4" {} text y="18" { (label) } }
                }
                svg viewBox={ "0 0 " (count) " " (HEIGHT) } preserveAspectRatio="none" {
                    @match &self.shape {
                        Shape::Area(values) => { g.first { (area(values, &[], top)) } }
                        Shape::Stack(whole, part) => {
                            @if whole != part { g.second { (area(whole, part, top)) } }
                            g.first { (area(part, &[], top)) }
                        }
                        Shape::Bars(values) => { path.bars d=(bars(values, top)) {} }
                    }
                    @for (n, (&time, &value)) in self.times.iter().zip(values).enumerate() {
                        rect.hover x=(n) width="1" height=(HEIGHT) {
                            title {
                                (words::weekday(time)) " " (words::clock(time)) " UTC: "
                                ((self.words)(value))
                            }
                        }
                    }
                }
            }
        }
    }
}

/// A round step between grid lines, and how many of them reach `most`.
fn scale(most: u64) -> (u64, u64) {
    let mut steps = (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)));
    let step = steps.find(|&step| most.div_ceil(step) <= 4).unwrap_or(u64::MAX / 4);
    (step, most.div_ceil(step).max(2))
}

/// The points that fall on a round time, and their labels.
fn ticks(times: &[Timestamp]) -> impl Iterator<Item = (usize, String)> {
    let covered = times.last().zip(times.first()).map(|(last, &first)| last.since(first));
    let minutes = match covered.unwrap_or_default().as_secs() / 60 {
        ..=60 => 15,
        61..=1440 => 360,
        _ => 1440,
    };
    let round =
        times.iter().enumerate().filter(move |(_, t)| t.as_millis() % (minutes * 60_000) == 0);
    round.map(move |(n, &time)| {
        (n, if minutes == 1440 { words::weekday(time).to_owned() } else { words::clock(time) })
    })
}

fn height(value: u64, top: f64) -> f64 {
    HEIGHT - HEIGHT * value as f64 / top
}

/// Through the middle of each step, and level to the edges of the first and the last.
fn outline(values: &[u64], top: f64) -> Vec<String> {
    let middles = values.iter().enumerate().map(|(n, value)| (n as f64 + 0.5, value));
    let start = values.first().map(|value| (0.0, value));
    let end = values.last().map(|value| (values.len() as f64, value));
    let points = start.into_iter().chain(middles).chain(end);
    points.map(|(x, &value)| format!("{x},{:.1}", height(value, top))).collect()
}

/// A line, shaded down to `floor` or else to the axis.
fn area(values: &[u64], floor: &[u64], top: f64) -> Markup {
    let (line, mut back) = (outline(values, top).join(" "), outline(floor, top));
    if back.is_empty() {
        back = vec![format!("0,{HEIGHT}"), format!("{},{HEIGHT}", values.len())];
    }
    back.reverse();
    html! { polygon points={ (line) " " (back.join(" ")) } {} polyline points=(line) {} }
}

fn bars(values: &[u64], top: f64) -> String {
    let seen = values.iter().enumerate().filter(|(_, value)| **value > 0);
    // One failure among thousands still leaves a mark.
    let bar = |(n, &value)| {
        format!("M{n}.1 {HEIGHT}V{:.1}h.8V{HEIGHT}z", height(value, top).min(HEIGHT - 1.0))
    };
    seen.map(bar).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_has_a_few_round_steps_that_reach_the_peak() {
        assert_eq!([0, 1, 7, 400, 401].map(scale), [(1, 2), (1, 2), (2, 4), (100, 4), (200, 3)]);
        assert!(scale(u64::MAX).1 <= 4);
    }
}
