//! The switches for the whole service, and the bans in force.

use maud::{Markup, html};
use serde::Deserialize;
use wavry_protocol::Timestamp;

use super::users;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::names::Names;
use crate::ops::dashboard::widgets::{Tone, card, more, plain, state, table, text, when};
use crate::ops::dashboard::{Outcome, PageRequest, request, switches, words};

#[derive(Deserialize)]
pub(in crate::ops::dashboard) struct Ban {
    id: String,
    target_type: String,
    pub(in crate::ops::dashboard) target_id: String,
    pub(in crate::ops::dashboard) reason: String,
    created_at: Timestamp,
    expires_at: Option<Timestamp>,
}

pub(in crate::ops::dashboard) async fn show(request: &PageRequest) -> Outcome<Page> {
    let list = request.page("bans", &[]).await?;
    let rows = bans(request, &list.items).await?;
    let body = html! {
        .split.even {
            (card("The whole service", html! {}, modes(request)))
            (card("One party", html! {}, html! {
                ul.lines {
                    (line("A relay", "Quarantine it, ban it or warn its users",
                        more("/admin/relays", "Fleet")))
                    (line("A session", "Revoke its lease", more("/admin/leases", "Leases")))
                }
                .pad.divided { (users::search(None)) }
            }))
        }
        (card("Bans in force", html! {}, html! { (rows) (request.pager(&list)) }))
    };
    Ok(Page::new("Switches", body)
        .lead("Each asks you to confirm, and holds on every replica at once."))
}

fn line(name: &str, about: impl maud::Render, controls: Markup) -> Markup {
    html! { li { div { b { (name) } small { (about) } } .tools { (controls) } } }
}

pub(super) fn modes(request: &PageRequest) -> Markup {
    let (locked, lock) = match request.modes.lockdown_reason {
        Some(_) => (state(Tone::Bad, "on"), &switches::END_LOCKDOWN),
        None => (state(Tone::Plain, "off"), &switches::LOCKDOWN),
    };
    let (relaying, relay) = match request.modes.relay_mode_enabled {
        true => (state(Tone::Good, "on"), &switches::RELAYING_OFF),
        false => (state(Tone::Warn, "off"), &switches::RELAYING_ON),
    };
    html! {
        ul.lines.modes {
            (line("Lockdown", "Refuses all but admins and relays", html! {
                (locked) (lock.button(request, None))
            }))
            (line("Relay mode", "Issues and renews leases", html! {
                (relaying) (relay.button(request, None))
            }))
            (line("Keys", "Rotate, revoke or reset", html! {
                a.button.small href="/admin/keys" { "Open keys" }
            }))
        }
    }
}

/// A card with the bans on one user or relay, if there are any.
pub(super) async fn bans_on(request: &PageRequest, id: &str) -> Outcome<Markup> {
    let list = request.first(request::PAGE, "bans", &[("about", Some(id))]).await?;
    if list.items.is_empty() {
        return Ok(html! {});
    }
    Ok(card("Bans in force", html! {}, bans(request, &list.items).await?))
}

async fn bans(request: &PageRequest, bans: &[Ban]) -> Outcome<Markup> {
    let names = Names::of(request, bans.iter().map(|ban| &*ban.target_id).collect()).await?;
    let row = |ban: &Ban| {
        [
            names.show(&ban.target_id),
            plain(words::capital(&ban.target_type)),
            text(Some(&ban.reason)),
            when(request, ban.created_at),
            ban.expires_at.map_or_else(|| plain("Never"), |end| when(request, end)),
            switches::LIFT_BAN.button(request, Some(&ban.id)),
        ]
    };
    let headings = ["Banned", "Kind", "Reason", "Began", "Ends", ""];
    Ok(table(headings, bans.iter().map(row), "Nobody is banned."))
}
