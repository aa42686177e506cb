//! The overview's three graphs, and the same figures as a table.

use std::time::Duration;

use maud::{Markup, html};

use crate::ops::dashboard::chart::{Chart, Shape};
use crate::ops::dashboard::words::{self, number, rate};
use crate::ops::overview::Overview;
use crate::sessions::activity::Point;

pub(super) fn show(overview: &Overview, span: &str) -> Markup {
    let points = &overview.activity;
    let times: Vec<_> = points.iter().map(|point| point.at).collect();
    let series = |value: fn(&Point) -> Option<u64>| points.iter().map_while(value).collect();
    let peak = |values: &[u64]| values.iter().copied().max().unwrap_or(0);
    let step = words::length(Duration::from_secs(overview.step_secs));
    let draw = |what: &str, note: &str, shape, words| {
        let summary = format!("{what} over the last {span}. {note}.");
        Chart { summary, times: &times, shape, words }.draw()
    };

    let sessions: Vec<_> = series(|point| Some(point.sessions));
    let sessions_note = format!("Peak {}", number(peak(&sessions)));
    let traffic: Vec<_> = series(|it| Some(it.enrolled_bps?.saturating_add(it.volunteer_bps?)));
    let (latest, prefix) = words::scaled(traffic.last().copied().unwrap_or(0));
    let traffic_note = format!("Peak {}", rate(peak(&traffic)));
    let stack = Shape::Stack(traffic, series(|point| point.enrolled_bps));
    let failures: Vec<_> = series(|point| Some(point.failed_logins));
    let failures_note = format!("Peak {} in {step}", number(peak(&failures)));
    html! {
        section.card aria-label="Activity" {
            .graphs {
                figure {
                    figcaption {
                        h2 { "Sessions" }
                        p.big { (number(overview.sessions)) small { "open now" } }
                        p.quiet { (sessions_note) }
                    }
                    (draw("Open sessions", &sessions_note, Shape::Area(sessions), number))
                }
                figure {
                    figcaption {
                        h2 { "Traffic" }
                        p.big { (latest) small { (prefix) "bit/s, latest " (step) } }
                        p.quiet.legend { span.first { "Enrolled" } span.second { "Volunteers" } }
                    }
                    (draw("Traffic", &traffic_note, stack, rate))
                }
                figure {
                    figcaption {
                        h2 { "Failed logins" }
                        p.big { (number(failures.iter().sum())) small { "in the last " (span) } }
                        p.quiet { (failures_note) }
                    }
                    (draw("Failed logins", &failures_note, Shape::Bars(failures), number))
                }
            }
            (figures(points, &step))
        }
    }
}

fn figures(points: &[Point], step: &str) -> Markup {
    let traffic = |bps: Option<u64>| bps.map_or_else(|| "–".to_owned(), rate);
    html! {
        details.figures {
            summary { "As a table, in steps of " (step) }
            table {
                thead { tr {
                    @for name in ["From (UTC)", "Sessions", "Enrolled", "Volunteers",
                        "Failed logins"] {
                        th scope="col" { (name) }
                    }
                } }
                tbody { @for point in points.iter().rev() { tr {
                    td { (words::weekday(point.at)) " " (words::clock(point.at)) }
                    td { (number(point.sessions)) }
                    td { (traffic(point.enrolled_bps)) }
                    td { (traffic(point.volunteer_bps)) }
                    td { (number(point.failed_logins)) }
                } } }
            }
        }
    }
}
