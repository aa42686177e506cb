//! Asking before a switch is set, and then setting it.

use std::time::Duration;

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde_json::{Value, json};

use super::browser::Cookie;
use super::frame::Page;
use super::names::Names;
use super::pages::{controls, fleet, leases, users};
use super::switches::{Input, Switch, Target};
use super::widgets::{code, facts, menu, plain, text};
use super::{Failure, Fields, HOME, Outcome, PageRequest, api, words};
use crate::ops::overview::Overview;

const BAN_LENGTHS: [(&str, &str); 5] = [
    ("", "Until it is lifted"),
    ("3600", "An hour"),
    ("86400", "A day"),
    ("604800", "A week"),
    ("2592000", "30 days"),
];
const KEYS: [(&str, &str); 3] =
    [("", "Both"), ("signing", "Signing"), ("encryption", "Encryption")];

pub(super) async fn ask(request: &PageRequest, switch: &Switch) -> Outcome<Page> {
    if !request.me.may_change() {
        return Err(Failure::new(403, "this admin may look but not change"));
    }
    page(request, switch, &Fields::default(), None).await
}

pub(super) async fn apply(
    request: &PageRequest,
    switch: &Switch,
    form: &Fields,
) -> Outcome<Response> {
    match call(request, switch, form).await {
        Ok(()) => {
            let response = Redirect::to(back(request)).into_response();
            Ok(request.browser.set(response, Cookie::Done, switch.name))
        }
        Err(failure) if failure.is_mistake() => {
            let page = page(request, switch, form, Some(&failure)).await?;
            Ok(page.status(failure.status).respond(request))
        }
        Err(failure) => Err(failure),
    }
}

async fn call(request: &PageRequest, switch: &Switch, form: &Fields) -> Outcome<()> {
    // An id is made of characters that need no escape in a path or in JSON.
    let id = target(request, switch)?;
    let mut body = serde_json::from_str(&switch.body.replace("{id}", id)).unwrap_or(Value::Null);
    for input in switch.inputs {
        let (name, value) = match input {
            Input::Reason => ("reason", json!(form.get("reason").unwrap_or_default())),
            Input::Message => ("message", json!(form.get("message").unwrap_or_default())),
            Input::RevokeAll => ("revoke_all", json!(form.get("revoke_all").is_some())),
            Input::Key => ("key", json!(form.get("key"))),
            Input::Until => {
                let seconds = form.get("length").map(str::parse).transpose();
                let seconds = seconds.map_err(|_| Failure::new(400, "choose a length"))?;
                ("expires_at", json!(seconds.map(|it| request.now + Duration::from_secs(it))))
            }
        };
        body[name] = value;
    }
    request.call::<Value>(&switch.route.replace("{id}", id), body).await.map(drop)
}

fn target<'a>(request: &'a PageRequest, switch: &Switch) -> Outcome<&'a str> {
    match switch.target {
        Target::Service => Ok(""),
        _ => api::id(request.query.get("id").unwrap_or_default()),
    }
}

/// The page that the admin came from, which can only be one of the dashboard's.
fn back(request: &PageRequest) -> &str {
    let is_ours = |back: &&str| {
        let path = back.split('?').next().unwrap_or_default();
        let is_plain = path.bytes().all(|b| b.is_ascii_alphanumeric() || b"/_-".contains(&b));
        is_plain
            && (path == HOME || path.starts_with("/admin/"))
            && back.bytes().all(|b| b.is_ascii_graphic())
    };
    request.query.get("back").filter(is_ours).unwrap_or(HOME)
}

async fn page(
    request: &PageRequest,
    switch: &Switch,
    form: &Fields,
    failure: Option<&Failure>,
) -> Outcome<Page> {
    let subject = describe(request, switch.target, target(request, switch)?).await?;
    let fields = html! {
        .stack {
            @if let Some(failure) = failure { (failure.note()) }
            div {
                h2 { "What will happen" }
                ul.effects { @for effect in switch.effects { li { (effect) } } }
            }
            @for &input in switch.inputs { (field(input, form)) }
            .tools {
                button.primary.grave[switch.grave] { (switch.title) }
                a.button href=(back(request)) { "Cancel" }
            }
        }
    };
    let body = html! {
        .card.narrow { (subject) .pad.divided { (request.form(&request.here(), fields)) } }
    };
    Ok(Page::new(format!("{}?", switch.title), body)
        .lead("Nothing changes until you confirm. The audit log will record it under your name."))
}

fn field(input: Input, form: &Fields) -> Markup {
    let line = |label, name, hint| {
        html! {
            label {
                (label)
                input name=(name) value=[form.get(name)] required maxlength="500"
                    autocomplete="off";
                small { (hint) }
            }
        }
    };
    match input {
        Input::Reason => line("Reason", "reason", "Only admins see it."),
        Input::Message => line("Message", "message", "The users see it."),
        Input::Until => menu("How long", "length", &BAN_LENGTHS, form.get("length")),
        Input::Key => menu("Which key", "key", &KEYS, form.get("key")),
        Input::RevokeAll => html! {
            label.check {
                input type="checkbox" name="revoke_all" checked[form.get("revoke_all").is_some()];
                span { "Also revoke every session" small { "All streams end now, and for good." } }
            }
        },
    }
}

/// Whom the switch will hit, as the master knows them and not as the link says.
async fn describe(request: &PageRequest, target: Target, id: &str) -> Outcome<Markup> {
    Ok(match target {
        Target::Service => {
            let now: Overview = request.get("overview?span=hour").await?;
            facts([
                ("Open sessions", plain(words::number(now.sessions))),
                ("Users", plain(words::number(now.users))),
                ("Relays", plain(words::number(now.relays.values().sum()))),
            ])
        }
        Target::User => {
            let user: users::Detail = request.get(&format!("users/{id}")).await?;
            facts([
                ("User", text(Some(&user.summary.username))),
                ("Email", text(Some(&user.summary.email))),
                ("Live logins", plain(user.logins)),
            ])
        }
        Target::Relay => {
            let relay: fleet::Relay = request.get(&format!("relays/{id}")).await?;
            facts([
                ("Relay", relay.link()),
                ("State", relay.status()),
                ("Sessions", plain(words::number(relay.sessions))),
            ])
        }
        Target::Lease => {
            let found = request.first(1, "leases", &[("jti", Some(id))]).await?.items.pop();
            let lease: leases::Lease =
                found.ok_or_else(|| Failure::new(404, "no open session has that lease"))?;
            let names = Names::of(request, lease.parties().into()).await?;
            let [client, host, relay] = lease.parties().map(|id| names.show(id));
            facts([("Client", client), ("Host's owner", host), ("Relay", relay)])
        }
        Target::Ban => {
            let found = request.first(1, "bans", &[("about", Some(id))]).await?.items.pop();
            let ban: controls::Ban =
                found.ok_or_else(|| Failure::new(404, "there is no such ban"))?;
            let names = Names::of(request, vec![&ban.target_id]).await?;
            facts([("Banned", names.show(&ban.target_id)), ("Reason", text(Some(&ban.reason)))])
        }
        Target::Other(name) => facts([(name, code(id))]),
    })
}
