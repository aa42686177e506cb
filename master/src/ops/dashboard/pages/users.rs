//! Users and their devices.

use maud::{Markup, html};
use serde::Deserialize;
use wavry_protocol::Timestamp;

use crate::ops::dashboard::api::List;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{Tone, state, table, text, when};
use crate::ops::dashboard::{Outcome, PageRequest, switches};

#[derive(Deserialize)]
pub(in crate::ops::dashboard) struct User {
    pub(super) user_id: String,
    pub(in crate::ops::dashboard) username: String,
    pub(in crate::ops::dashboard) email: String,
    factors: Vec<String>,
    banned: bool,
    pub(super) created_at: Timestamp,
}

#[derive(Deserialize)]
pub(in crate::ops::dashboard) struct Detail {
    #[serde(flatten)]
    pub(in crate::ops::dashboard) summary: User,
    pub(super) devices: Vec<Device>,
    pub(in crate::ops::dashboard) logins: u64,
}

#[derive(Deserialize)]
pub(super) struct Device {
    pub(super) device_id: String,
    pub(super) name: String,
    pub(super) last_login_at: Timestamp,
    pub(super) refused: bool,
}

impl User {
    pub(super) fn status(&self) -> Markup {
        if self.banned { state(Tone::Bad, "banned") } else { state(Tone::Good, "allowed") }
    }

    pub(super) fn factors(&self) -> Markup {
        let names = self.factors.join(", ").replace("totp", "authenticator").replace("sms", "SMS");
        text(Some(&*names).filter(|names| !names.is_empty()))
    }

    pub(super) fn buttons(&self, request: &PageRequest) -> Markup {
        html! {
            (switches::RESET_DEVICES.button(request, Some(&self.user_id)))
            @if !self.banned { (switches::BAN_USER.button(request, Some(&self.user_id))) }
        }
    }
}

pub(super) fn search(wanted: Option<&str>) -> Markup {
    html! {
        form.search action="/admin/users" role="search" {
            input type="search" name="q" value=[wanted] placeholder="Username or email"
                aria-label="A user's whole username or email" autocapitalize="none";
            button { "Find user" }
        }
    }
}

/// The API's filter for a username or an email.
pub(super) fn filter(wanted: Option<&str>) -> [(&'static str, Option<&str>); 1] {
    [(if wanted.is_some_and(|it| it.contains('@')) { "email" } else { "username" }, wanted)]
}

pub(in crate::ops::dashboard) async fn list(request: &PageRequest) -> Outcome<Page> {
    let wanted = request.query.get("q");
    let users: List<User> = request.page("users", &filter(wanted)).await?;
    let row = |user: &User| {
        [
            html! { a href={ "/admin/users/" (user.user_id) } { (text(Some(&user.username))) } },
            text(Some(&user.email)),
            user.status(),
            user.factors(),
            when(request, user.created_at),
            user.buttons(request),
        ]
    };
    let empty = match wanted {
        Some(_) => "No user has exactly that username or email.",
        None => "Nobody has registered.",
    };
    let headings = ["User", "Email", "State", "Second factor", "Joined", ""];
    let rows = table(headings, users.items.iter().map(row), empty);
    Ok(Page::new("Users", html! { .card { (rows) (request.pager(&users)) } })
        .lead("Open a user to see their devices, leases and history.")
        .tools(search(wanted)))
}
