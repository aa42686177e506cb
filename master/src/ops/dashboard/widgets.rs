//! The parts that pages are built from.

use maud::{Markup, Render, html};
use wavry_protocol::Timestamp;

use super::{PageRequest, words};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tone {
    Plain,
    Good,
    Warn,
    Bad,
}

impl Tone {
    pub(super) fn class(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Good => "good",
            Self::Warn => "warn",
            Self::Bad => "bad",
        }
    }
}

/// A state: a coloured dot, and the word that says the same.
pub(super) fn state(tone: Tone, word: &str) -> Markup {
    html! { span.state.(tone.class()) { (words::capital(word)) } }
}

pub(super) fn tag(tone: Tone, word: &str) -> Markup {
    html! { span.tag.(tone.class()) { (word) } }
}

/// Someone else's text, kept from turning the words around it. A dash if there is none.
pub(super) fn text(text: Option<&str>) -> Markup {
    html! { @if let Some(text) = text { bdi.text { (text) } } @else { span.quiet { "–" } } }
}

pub(super) fn when(request: &PageRequest, time: impl Into<Option<Timestamp>>) -> Markup {
    time.into().map_or_else(
        || text(None),
        |time| {
            let (exact, rough) = (words::moment(time), words::relative(time, request.now));
            html! { time datetime=(time) title={ (exact) " UTC" } { (rough) } }
        },
    )
}

/// A figure from 0 to 100, with a bar.
pub(super) fn meter(value: f64) -> Markup {
    let tone = match value {
        ..30.0 => Tone::Bad,
        ..60.0 => Tone::Warn,
        _ => Tone::Plain,
    };
    html! {
        span.meter.(tone.class()) {
            b { (format!("{value:.0}")) }
            svg aria-hidden="true" {
                rect.track width="100%" height="100%" rx="2" {}
                rect width=(format!("{value:.0}%")) height="100%" rx="2" {}
            }
        }
    }
}

pub(super) fn card(title: &str, aside: Markup, body: Markup) -> Markup {
    html! { section.card { header { h2 { (title) } (aside) } (body) } }
}

pub(super) fn more(path: &str, words: &str) -> Markup {
    html! { a.more href=(path) { (words) } }
}

/// A column with no heading holds buttons. On a phone each row becomes a block of labelled cells.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
    empty: &str,
) -> Markup {
    let rows: Vec<_> = rows.into_iter().collect();
    html! {
        @if rows.is_empty() { p.empty { (empty) } } @else {
            table.rows {
                thead { tr { @for heading in headings {
                    th scope="col" {
                        @if heading.is_empty() { span.unseen { "Actions" } } @else { (heading) }
                    }
                } } }
                tbody { @for row in rows { tr {
                    @for (cell, heading) in row.into_iter().zip(headings) {
                        @if heading.is_empty() { td.actions { (cell) } }
                        @else { td data-label=(heading) { (cell) } }
                    }
                } } }
            }
        }
    }
}

pub(super) fn facts<const N: usize>(facts: [(&str, Markup); N]) -> Markup {
    html! { dl.facts { @for (name, value) in facts { div { dt { (name) } dd { (value) } } } } }
}

pub(super) fn plain(value: impl Render) -> Markup {
    value.render()
}

pub(super) fn code(value: impl Render) -> Markup {
    html! { code { (value) } }
}

/// A labelled menu of values and their words.
pub(super) fn menu(label: &str, name: &str, options: &[(&str, &str)], at: Option<&str>) -> Markup {
    html! {
        label { (label) select name=(name) { @for &(value, words) in options {
            option value=(value) selected[at == Some(value)] { (words) }
        } } }
    }
}
