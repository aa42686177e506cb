//! The first page, from which an incident can be seen and stopped.

use maud::{Markup, html};

use super::fleet::{self, Relay};
use super::{attention, audit, controls, graphs, keys, leases, users};
use crate::ops::dashboard::fields::link;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{card, more};
use crate::ops::dashboard::{Outcome, PageRequest, words};
use crate::ops::overview::Overview;

const ROWS: usize = 6;
const SPANS: [(&str, &str); 3] = [("hour", "Hour"), ("day", "Day"), ("week", "Week")];

pub(in crate::ops::dashboard) async fn show(request: &PageRequest) -> Outcome<Page> {
    let span = request.query.get("span").unwrap_or("day");
    let overview: Overview = request.get(&link("overview", &[("span", Some(span))])).await?;
    let keys: keys::Keys = request.get("keys").await?;
    let attention = attention::list(request, &overview, &keys).await?;
    let relays = worst_relays(request).await?;
    let leases = leases::table(request, &request.first(ROWS, "leases", &[]).await?.items).await?;
    let changes = request.first(ROWS, "audit", &[("class", Some("admin"))]).await?;
    let changes = audit::digest(request, &changes.items).await?;

    let total: u64 = overview.relays.values().sum();
    let body = html! {
        (graphs::show(&overview, span))
        .split {
            (card("Needs attention", html! {}, attention))
            (card("Kill switches", more("/admin/switches", "All switches and bans"), html! {
                (controls::modes(request))
                .pad.divided { (users::search(None)) }
            }))
        }
        (card("Fleet", more("/admin/relays",
            &format!("All {}", words::counted(total, "relay", "relays"))),
            fleet::table(request, &relays)))
        .split {
            (card("Live leases", more("/admin/leases", "All leases"), leases))
            (card("Admins' latest actions", more("/admin/audit", "Audit log"), changes))
        }
    };
    let lead = format!(
        "{}, {} and {} in force, at {} UTC",
        words::counted(overview.users, "user", "users"),
        words::counted(total, "relay", "relays"),
        words::counted(overview.bans, "ban", "bans"),
        words::clock(request.now),
    );
    Ok(Page::new("Overview", body).lead(lead).tools(spans(request, span)))
}

fn spans(request: &PageRequest, span: &str) -> Markup {
    html! {
        nav.segments aria-label="Time span" {
            @for (name, label) in SPANS {
                a href=(request.with("span", Some(name)))
                    aria-current=[(name == span).then_some("true")] {
                    (label)
                }
            }
        }
        a.button href=(request.here()) { "Refresh" }
    }
}

/// Those in trouble first, with at most two of each kind so that no kind hides the others.
async fn worst_relays(request: &PageRequest) -> Outcome<Vec<Relay>> {
    let mut relays = Vec::<Relay>::new();
    for (most, filter, value) in [
        (2, "trouble", Some("silent")),
        (2, "state", Some("degraded")),
        (2, "state", Some("quarantined")),
        (2, "trouble", Some("flagged")),
        (ROWS, "state", Some("active")),
        (ROWS, "state", None),
    ] {
        if relays.len() >= ROWS {
            break;
        }
        for relay in request.first::<Relay>(most, "relays", &[(filter, value)]).await?.items {
            if relays.len() < ROWS && relays.iter().all(|it| it.relay_id != relay.relay_id) {
                relays.push(relay);
            }
        }
    }
    Ok(relays)
}
