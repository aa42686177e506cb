//! Users and their devices.

use maud::{Markup, html};
use serde::Deserialize;
use wavry_protocol::Timestamp;

use super::{audit, controls, leases};
use crate::ops::dashboard::api::List;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{Tone, card, code, facts, plain, state, table, text, when};
use crate::ops::dashboard::{Outcome, PageRequest, switches};

#[derive(Deserialize)]
pub(in crate::ops::dashboard) struct User {
    pub(super) user_id: String,
    pub(in crate::ops::dashboard) username: String,
    pub(in crate::ops::dashboard) email: String,
    factors: Vec<String>,
    banned: bool,
    created_at: Timestamp,
}

#[derive(Deserialize)]
pub(in crate::ops::dashboard) struct Detail {
    #[serde(flatten)]
    pub(in crate::ops::dashboard) summary: User,
    devices: Vec<Device>,
    pub(in crate::ops::dashboard) logins: u64,
}

#[derive(Deserialize)]
struct Device {
    device_id: String,
    name: String,
    last_login_at: Timestamp,
    refused: bool,
}

impl User {
    fn standing(&self) -> Markup {
        if self.banned { state(Tone::Bad, "banned") } else { state(Tone::Good, "allowed") }
    }

    fn factors(&self) -> Markup {
        let names = self.factors.join(", ").replace("totp", "authenticator").replace("sms", "SMS");
        text(Some(&*names).filter(|names| !names.is_empty()))
    }

    fn buttons(&self, request: &PageRequest) -> Markup {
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
            user.standing(),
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

pub(in crate::ops::dashboard) async fn show(request: &PageRequest, id: &str) -> Outcome<Page> {
    let Detail { summary: user, devices, logins } = request.get(&format!("users/{id}")).await?;
    let id = user.user_id.as_str();
    let bans = controls::bans_on(request, id).await?;
    let leases = leases::of(request, "user_id", id).await?;
    let by = audit::latest(request, "What they did", "actor", id).await?;
    let about = audit::latest(request, "What was done to them", "subject", id).await?;
    let row = |device: &Device| {
        [
            text(Some(&device.name)),
            code(&device.device_id),
            if device.refused { state(Tone::Bad, "refused") } else { state(Tone::Plain, "known") },
            when(request, device.last_login_at),
        ]
    };
    let headings = ["Name", "Fingerprint", "State", "Last login"];
    let devices = table(headings, devices.iter().map(row), "No device has logged in.");
    let body = html! {
        .card {
            (facts([
                ("State", user.standing()),
                ("Email", text(Some(&user.email))),
                ("Second factor", user.factors()),
                ("Live logins", plain(logins)),
                ("Joined", when(request, user.created_at)),
            ]))
        }
        (bans)
        (card("Devices", html! {}, devices))
        (leases)
        .split.even { (by) (about) }
    };
    Ok(Page::new(&user.username, body)
        .lead(html! { "User · " (code(id)) })
        .tools(user.buttons(request)))
}
