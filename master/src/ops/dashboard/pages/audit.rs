//! The audit log.

use maud::{Markup, html};
use serde::Deserialize;
use uuid::Uuid;
use wavry_protocol::Timestamp;

use super::users::{self, User};
use crate::ops::dashboard::api::List;
use crate::ops::dashboard::fields::link;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::names::Names;
use crate::ops::dashboard::request::Profile;
use crate::ops::dashboard::widgets::{Tone, card, menu, more, table, tag, text, when};
use crate::ops::dashboard::{Failure, Outcome, PageRequest, words};

const PATH: &str = "/admin/audit";
const CLASSES: [(&str, &str); 6] = [
    ("", "All"),
    ("auth", "Auth"),
    ("session", "Session"),
    ("relay", "Relay"),
    ("admin", "Admin"),
    ("incident", "Incident"),
];
/// The most admins that there can be.
const ADMINS: usize = 1000;

#[derive(Deserialize)]
pub(super) struct Record {
    pub(super) at: Timestamp,
    class: String,
    event: String,
    actor: Option<String>,
    subject: Option<String>,
    address: Option<String>,
    detail: Option<String>,
}

pub(in crate::ops::dashboard) async fn show(request: &PageRequest) -> Outcome<Page> {
    let (results, status) = match results(request).await {
        Ok(results) => (html! { .card { (results) } }, Default::default()),
        Err(failure) if failure.is_mistake() => (failure.note(), failure.status),
        Err(failure) => return Err(failure),
    };
    let input = |label, name, kind, hint: Option<&str>| {
        html! {
            label {
                (label)
                input type=(kind) name=(name) value=[request.query.get(name)] placeholder=[hint]
                    autocapitalize="none";
            }
        }
    };
    let body = html! {
        form.card.pad.filters action=(PATH) {
            (menu("Class", "class", &CLASSES, request.query.get("class")))
            (input("Event", "event", "text", Some("login_failure")))
            (input("Actor", "actor", "text", Some("admin:NAME")))
            (input("Subject", "subject", "text", Some("User or id")))
            (input("From (UTC)", "since", "datetime-local", None))
            (input("Before (UTC)", "until", "datetime-local", None))
            .tools { button.primary { "Filter" } a.button href=(PATH) { "Clear" } }
        }
        (results)
    };
    let lead = "Newest first. An actor or subject is a username, an email, admin:NAME or an id. \
                A source is that day's keyed hash of the caller's address.";
    Ok(Page::new("Audit log", body).lead(lead).status(status))
}

async fn results(request: &PageRequest) -> Outcome<Markup> {
    let (actor, subject) = (party(request, "actor").await?, party(request, "subject").await?);
    let (since, until) = (moment(request, "since")?, moment(request, "until")?);
    let filters = [
        ("class", request.query.get("class")),
        ("event", request.query.get("event")),
        ("actor", actor.as_deref()),
        ("subject", subject.as_deref()),
        ("since", since.as_deref()),
        ("until", until.as_deref()),
    ];
    let records: List<Record> = request.page("audit", &filters).await?;
    let names = names(request, &records.items).await?;
    let party = |id: &Option<String>| id.as_ref().map_or_else(|| text(None), |id| names.show(id));
    let row = |record: &Record| {
        let tone = if record.class == "incident" { Tone::Bad } else { Tone::Plain };
        [
            html! { time.figure datetime=(record.at) { (words::moment(record.at)) } },
            tag(tone, &record.class),
            html! {
                a.whole href=(link(PATH, &[("event", Some(&record.event))])) { (record.event) }
            },
            party(&record.actor),
            party(&record.subject),
            party(&record.address),
            html! { .why { (text(record.detail.as_deref())) } },
        ]
    };
    let headings = ["Time (UTC)", "Class", "Event", "Actor", "Subject", "Source", "Detail"];
    let rows = table(headings, records.items.iter().map(row), "No record matches.");
    Ok(html! { (rows) (request.pager(&records)) })
}

/// The id of whoever a filter names. Text that names nobody is taken for an id.
async fn party(request: &PageRequest, field: &str) -> Outcome<Option<String>> {
    #[derive(Deserialize)]
    struct Admin {
        id: String,
        #[serde(flatten)]
        profile: Profile,
    }

    let Some(wanted) = request.query.get(field) else { return Ok(None) };
    let found = if let Some(name) = wanted.strip_prefix("admin:") {
        let admins = request.first::<Admin>(ADMINS, "admins", &[]).await?.items;
        let admin = admins.into_iter().find(|it| it.profile.name.eq_ignore_ascii_case(name));
        Some(admin.ok_or_else(|| Failure::new(400, "no admin has that name"))?.id)
    } else if wanted.len() == uuid::fmt::Hyphenated::LENGTH && Uuid::try_parse(wanted).is_ok() {
        None
    } else {
        let mut users = request.first::<User>(1, "users", &users::filter(Some(wanted))).await?;
        users.items.pop().map(|user| user.user_id)
    };
    Ok(found.or_else(|| Some(wanted.to_owned())))
}

/// A browser sends a time with no zone, and often no seconds.
fn moment(request: &PageRequest, field: &str) -> Outcome<Option<String>> {
    let Some(given) = request.query.get(field) else { return Ok(None) };
    let mut forms = ["", "Z", ":00Z"].into_iter().map(|end| format!("{given}{end}"));
    let time = forms.find(|text| text.parse::<Timestamp>().is_ok());
    time.map(Some).ok_or_else(|| Failure::new(400, "give a time such as 2030-01-31T12:00"))
}

async fn names(request: &PageRequest, records: &[Record]) -> Outcome<Names> {
    let ids = records.iter().flat_map(|record| [&record.actor, &record.subject]);
    Names::of(request, ids.filter_map(Option::as_deref).collect()).await
}

/// A card with the newest records that have `id` in one field.
pub(super) async fn latest(
    request: &PageRequest,
    title: &str,
    field: &str,
    id: &str,
) -> Outcome<Markup> {
    let filter = [(field, Some(id))];
    let lines = digest(request, &request.first(6, "audit", &filter).await?.items).await?;
    Ok(card(title, more(&link(PATH, &filter), "Audit log"), lines))
}

pub(super) async fn digest(request: &PageRequest, records: &[Record]) -> Outcome<Markup> {
    let names = names(request, records).await?;
    Ok(html! {
        @if records.is_empty() { p.empty { "Nothing is recorded." } } @else {
            ul.lines.tight { @for record in records {
                li {
                    div {
                        (words::capital(&record.event.replace('_', " ")))
                        @if let Some(subject) = &record.subject { " · " (names.show(subject)) }
                        small {
                            @if let Some(actor) = &record.actor { "by " (names.show(actor)) }
                            @else if record.detail.is_some() { (text(record.detail.as_deref())) }
                        }
                    }
                    span.quiet { (when(request, record.at)) }
                }
            } }
        }
    })
}
