//! The list of relays.

use std::collections::BTreeMap;

use maud::{Markup, html};
use serde::Deserialize;
use wavry_protocol::Timestamp;
use wavry_protocol::api::Fallbacks;

use crate::fleet::relays::TcpStanding;
use crate::fleet::reputation::RelayState;
use crate::ops::dashboard::fields::link;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{self, Tone, meter, state, tag, text, when};
use crate::ops::dashboard::{Outcome, PageRequest, names, switches, words};
use crate::ops::overview::Overview;

#[derive(Deserialize)]
pub(in crate::ops::dashboard) struct Relay {
    pub(super) relay_id: String,
    pub(super) state: RelayState,
    pub(super) state_since: Timestamp,
    pub(super) enrolled: bool,
    pub(super) addresses: Vec<String>,
    pub(super) verified_addresses: Vec<String>,
    pub(super) tcp_addresses: Vec<TcpAddress>,
    has_tcp: bool,
    pub(super) fallbacks: Fallbacks,
    pub(super) region: Option<String>,
    pub(super) version: String,
    pub(in crate::ops::dashboard) sessions: u64,
    pub(super) max_sessions: u64,
    pub(super) max_bandwidth_mbps: u64,
    pub(super) registered_at: Timestamp,
    pub(super) heard_at: Timestamp,
    pub(super) clock_ahead_ms: Option<i64>,
    pub(super) asn: Option<u32>,
    pub(super) score: Option<u8>,
    pub(super) score_parts: BTreeMap<String, f64>,
    pub(super) reasons: Vec<String>,
    pub(super) sybil_flags: Vec<String>,
    pub(super) sybil_cleared: bool,
    held: bool,
    silent: bool,
    draining: bool,
}

#[derive(Deserialize)]
pub(super) struct TcpAddress {
    pub(super) address: String,
    pub(super) standing: TcpStanding,
}

impl Relay {
    pub(in crate::ops::dashboard) fn link(&self) -> Markup {
        names::relay(&self.relay_id, self.region.as_deref())
    }

    pub(super) fn kind(&self) -> &'static str {
        if self.enrolled { "Enrolled" } else { "Volunteer" }
    }

    pub(in crate::ops::dashboard) fn status(&self) -> Markup {
        let tone = match self.state {
            RelayState::Active if !self.silent => Tone::Good,
            RelayState::Degraded => Tone::Warn,
            RelayState::Quarantined | RelayState::Banned => Tone::Bad,
            _ => Tone::Plain,
        };
        html! {
            (state(tone, self.state.name()))
            @if self.draining { " " (tag(Tone::Plain, "draining")) }
            @else if self.silent && self.state != RelayState::Banned {
                " " (tag(Tone::Bad, "silent"))
            }
            @if self.has_tcp { " " (tag(Tone::Plain, "TCP")) }
        }
    }

    pub(super) fn score(&self) -> Markup {
        self.score.map_or_else(|| text(None), |score| meter(score.into()))
    }

    pub(super) fn load(&self) -> Markup {
        let [sessions, most] = [self.sessions, self.max_sessions].map(words::number);
        html! { span.figure { (sessions) span.quiet { " / " (most) } } }
    }

    /// The first few. The relay's own page has them all.
    fn reasons(&self) -> Markup {
        let (shown, rest) = self.reasons.split_at(self.reasons.len().min(2));
        html! {
            .why {
                @if !self.sybil_flags.is_empty() {
                    @let tone = if self.sybil_cleared { Tone::Plain } else { Tone::Warn };
                    (tag(tone, &format!("Sybil: {}", self.sybil_flags.join(", ")))) " "
                } @else if shown.is_empty() {
                    (text(None))
                }
                @for reason in shown { (text(Some(&words::sentence(reason)))) " " }
                @if !rest.is_empty() {
                    a.whole href={ "/admin/relays/" (self.relay_id) } { (rest.len()) " more" }
                }
            }
        }
    }

    pub(super) fn buttons(&self, request: &PageRequest) -> Markup {
        let (id, quarantined) = (Some(&*self.relay_id), self.state == RelayState::Quarantined);
        html! {
            @if self.state != RelayState::Banned {
                @if quarantined || self.held { (switches::RELEASE.button(request, id)) }
                @if !quarantined { (switches::QUARANTINE.button(request, id)) }
                (switches::BAN_RELAY.button(request, id))
            }
        }
    }
}

pub(in crate::ops::dashboard) async fn show(request: &PageRequest) -> Outcome<Page> {
    let filters = ["state", "trouble"].map(|name| (name, request.query.get(name)));
    let relays = request.page("relays", &filters).await?;
    let totals: Overview = request.get("overview?span=hour").await?;
    let choice = |filter: Option<(&str, &str)>, count: u64| {
        let chosen = match filter {
            Some((name, value)) => request.query.get(name) == Some(value),
            None => filters.iter().all(|(_, value)| value.is_none()),
        };
        let (name, value) = filter.unzip();
        html! {
            a href=(link(&request.path, &[(name.unwrap_or_default(), value)]))
                aria-current=[chosen.then_some("true")] {
                (words::capital(value.unwrap_or("all"))) " " span.quiet { (words::number(count)) }
            }
        }
    };
    let body = html! {
        nav.segments aria-label="Which relays" {
            (choice(None, totals.relays.values().sum()))
            @for state in RelayState::ALL.map(RelayState::name) {
                (choice(Some(("state", state)), totals.relays.get(state).copied().unwrap_or(0)))
            }
            (choice(Some(("trouble", "flagged")), totals.flagged_relays))
            (choice(Some(("trouble", "silent")), totals.silent_relays))
        }
        .card { (table(request, &relays.items)) (request.pager(&relays)) }
    };
    Ok(Page::new("Fleet", body).lead("Every relay, its score out of 100, and why it has it."))
}

pub(super) fn table(request: &PageRequest, relays: &[Relay]) -> Markup {
    let row = |relay: &Relay| {
        let name = html! {
            span.whole { (relay.link()) }
            small.whole { (relay.kind()) ", heard " (when(request, relay.heard_at)) }
        };
        [name, relay.status(), relay.score(), relay.load(), relay.reasons(), relay.buttons(request)]
    };
    let headings = ["Relay", "State", "Score", "Sessions", "Reasons", ""];
    widgets::table(headings, relays.iter().map(row), "No relays.")
}
