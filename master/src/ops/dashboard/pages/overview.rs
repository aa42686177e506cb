//! The first page, from which an incident can be seen and stopped.

use maud::{Markup, html};

use super::fleet::{self, Relay};
use super::{attention, audit, controls, graphs, keys, leases, users};
use crate::ops::dashboard::fields::link;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{card, more};
use crate::ops::dashboard::{Outcome, Visit, words};
use crate::ops::overview::Overview;

const ROWS: usize = 6;
const SPANS: [(&str, &str); 3] = [("hour", "Hour"), ("day", "Day"), ("week", "Week")];

pub(in crate::ops::dashboard) async fn show(visit: &Visit) -> Outcome<Page> {
    let span = visit.query.get("span").unwrap_or("day");
    let overview: Overview = visit.get(&link("overview", &[("span", Some(span))])).await?;
    let keys: keys::Keys = visit.get("keys").await?;
    let attention = attention::list(visit, &overview, &keys).await?;
    let relays = worst_relays(visit).await?;
    let leases = leases::table(visit, &visit.first(ROWS, "leases", &[]).await?.items).await?;
    let changes = visit.first(ROWS, "audit", &[("class", Some("admin"))]).await?;
    let changes = audit::digest(visit, &changes.items).await?;

    let total: u64 = overview.relays.values().sum();
    let body = html! {
        (graphs::show(&overview, span))
        .split {
            (card("Needs attention", html! {}, attention))
            (card("Kill switches", more("/admin/switches", "All switches and bans"), html! {
                (controls::modes(visit))
                .pad.divided { (users::search(None)) }
            }))
        }
        (card("Fleet", more("/admin/relays",
            &format!("All {}", words::counted(total, "relay", "relays"))),
            fleet::table(visit, &relays)))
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
        words::clock(visit.now),
    );
    Ok(Page::new("Overview", body).lead(lead).tools(spans(visit, span)))
}

fn spans(visit: &Visit, span: &str) -> Markup {
    html! {
        nav.segments aria-label="Time span" {
            @for (name, label) in SPANS {
                a href=(visit.with("span", Some(name)))
                    aria-current=[(name == span).then_some("true")] {
                    (label)
                }
            }
        }
        a.button href=(visit.here()) { "Refresh" }
    }
}

/// Those in trouble first, with at most two of each kind so that no kind hides the others.
async fn worst_relays(visit: &Visit) -> Outcome<Vec<Relay>> {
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
        for relay in visit.first::<Relay>(most, "relays", &[(filter, value)]).await?.items {
            if relays.len() < ROWS && relays.iter().all(|it| it.relay_id != relay.relay_id) {
                relays.push(relay);
            }
        }
    }
    Ok(relays)
}
