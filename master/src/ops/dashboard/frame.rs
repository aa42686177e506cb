//! What surrounds every page.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::browser::Cookie;
use super::{HOME, PageRequest, switches, words};

/// Each section's path, name and icon.
const SECTIONS: [(&str, &str, &str); 9] = [
    (HOME, "Overview", "M1.5 8.5h3l2-5 3 9 2-4h3"),
    ("/admin/relays", "Fleet", "M2 2.5h12v4.5H2zM2 9h12v4.5H2zM4.5 4.75h.1M4.5 11.25h.1"),
    ("/admin/leases", "Leases", "M2 5h11l-2.5-2.5M14 11H3l2.5 2.5"),
    ("/admin/users", "Users", "M8 2a2.75 2.75 0 1 0 .01 0M2.5 14c.5-5 10.5-5 11 0"),
    ("/admin/invites", "Invitations", "M2 3.5h12v9H2zM2 4l6 5 6-5"),
    ("/admin/enrollments", "Enrolment", "M2.5 2.5h11v11h-11zM8 5.5v5M5.5 8h5"),
    ("/admin/keys", "Keys", "M5 8a3 3 0 1 0 .01 0M7.2 8.8l6-6M11 5l2 2"),
    ("/admin/audit", "Audit log", "M2.5 3.5h11M2.5 8h11M2.5 12.5h7"),
    ("/admin/switches", "Switches", "M8 1.5v6M4.7 3.8a5.5 5.5 0 1 0 6.6 0"),
];

pub(super) struct Page {
    title: String,
    lead: Markup,
    tools: Markup,
    body: Markup,
    status: StatusCode,
}

impl Page {
    pub(super) fn new(title: impl Into<String>, body: Markup) -> Self {
        Self { title: title.into(), lead: html! {}, tools: html! {}, body, status: StatusCode::OK }
    }

    /// A line under the title.
    pub(super) fn lead(self, lead: impl maud::Render) -> Self {
        Self { lead: html! { p.lead { (lead) } }, ..self }
    }

    /// Controls beside the title.
    pub(super) fn tools(self, tools: Markup) -> Self {
        Self { tools: html! { .tools { (tools) } }, ..self }
    }

    pub(super) fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub(super) fn respond(self, request: &PageRequest) -> Response {
        let done = request.browser.get(Cookie::Done).and_then(|name| switches::find(name).ok());
        let body = html! {
            a.skip href="#main" { "Skip to the content" }
            .shell {
                (sidebar(request))
                main #main {
                    @if let Some(done) = done { p.note.good role="status" { (done.done) } }
                    (warnings(request))
                    header.title { div { h1 { bdi { (self.title) } } (self.lead) } (self.tools) }
                    (self.body)
                }
            }
        };
        let response = document(self.status, &self.title, &body);
        if done.is_some() { request.browser.set(response, Cookie::Done, "") } else { response }
    }
}

fn brand() -> Markup {
    html! {
        a.brand href=(HOME) { img src="/admin/icon.svg" alt="" width="26" height="26"; "Wavry" }
    }
}

fn sidebar(request: &PageRequest) -> Markup {
    let section = request.path.split('/').take(3).collect::<Vec<_>>().join("/");
    html! {
        header.side {
            (brand())
            nav aria-label="Sections" {
                @for (path, name, icon) in SECTIONS {
                    a href=(path) aria-current=[(section == path).then_some("page")] {
                        svg viewBox="0 0 16 16" aria-hidden="true" { path d=(icon) {} }
                        (name)
                    }
                }
            }
            .me {
                a href="/admin/account" { b { (request.me.name) } small { (request.me.role()) } }
                (request.form("/admin/logout", html! { button.small { "Log out" } }))
            }
        }
    }
}

/// What an admin must not miss, whichever page they are on.
fn warnings(request: &PageRequest) -> Markup {
    let offers = !request.path.starts_with("/admin/confirm/");
    html! {
        @if let Some(reason) = &request.modes.lockdown_reason {
            .note.bad.banner {
                span { b { "The service is locked down." } " Reason: " bdi { (reason) } }
                @if offers { (switches::END_LOCKDOWN.button(request, None)) }
            }
        }
        @if !request.modes.relay_mode_enabled {
            .note.warn.banner {
                span { b { "Relay mode is off." } " No lease is issued or renewed." }
                @if offers { (switches::RELAYING_ON.button(request, None)) }
            }
        }
        @if !request.me.totp_enabled && offers && !request.path.starts_with("/admin/account") {
            .note.warn.banner {
                span { b { "You have no second factor." } " Your token alone logs in as you." }
                a.button.small href="/admin/account" { "Set one up" }
            }
        }
    }
}

/// A page with no navigation.
pub(super) fn alone(status: StatusCode, title: &str, body: &Markup) -> Response {
    document(status, title, &html! { main.alone { (brand()) .card.pad { h1 { (title) } (body) } } })
}

fn document(status: StatusCode, title: &str, body: &Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (title) " · Wavry" }
                link rel="stylesheet" href="/admin/style.css";
                link rel="icon" href="/admin/icon.svg";
            }
            body { (body) }
        }
    };
    // Done to the whole page, so that no field can be forgotten.
    (status, Html(words::visible(&page.into_string()))).into_response()
}
