//! Invitations and enrolment tokens.

use maud::{Markup, html};
use serde::Deserialize;
use serde_json::json;
use wavry_protocol::{Secret, Timestamp};

use crate::ops::dashboard::api::List;
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::switches::{self, Switch};
use crate::ops::dashboard::widgets::{card, code, menu, table, text, when};
use crate::ops::dashboard::{Failure, Fields, Outcome, PageRequest};

const LIVES: [(&str, &str); 4] =
    [("3600", "An hour"), ("86400", "A day"), ("604800", "A week"), ("2592000", "30 days")];

pub(in crate::ops::dashboard) struct Kind {
    route: &'static str,
    title: &'static str,
    lead: &'static str,
    make: &'static str,
    /// How the secret is used.
    usage: &'static str,
    withdraw: Switch,
}

pub(in crate::ops::dashboard) const INVITES: Kind = Kind {
    route: "invites",
    title: "Invitations",
    lead: "Each lets one user register.",
    make: "Make an invitation",
    usage: "wavry register --invite",
    withdraw: switches::WITHDRAW_INVITE,
};

pub(in crate::ops::dashboard) const ENROLLMENTS: Kind = Kind {
    route: "enrollments",
    title: "Enrolment tokens",
    lead: "Each lets one relay register as trusted, with no probation.",
    make: "Make a token",
    usage: "wavry-relay --enroll-token-file",
    withdraw: switches::WITHDRAW_ENROLLMENT,
};

#[derive(Deserialize)]
struct Made {
    #[serde(alias = "enroll_token")]
    invite: Secret,
}

#[derive(Deserialize)]
struct Unused {
    id: String,
    note: Option<String>,
    created_by: Option<String>,
    created_at: Timestamp,
    expires_at: Timestamp,
}

/// The answer to a form holds the new secret, since nothing keeps it for a later page.
pub(in crate::ops::dashboard) async fn show(
    request: &PageRequest,
    kind: &Kind,
    form: Option<&Fields>,
) -> Outcome<Page> {
    let (made, mistake) = match form {
        None => (None, None),
        Some(form) => match make(request, kind, form).await {
            Ok(made) => (Some(made.invite), None),
            Err(failure) if failure.is_mistake() => (None, Some(failure)),
            Err(failure) => return Err(failure),
        },
    };
    let unused: List<Unused> = request.page(kind.route, &[]).await?;
    let row = |voucher: &Unused| {
        let withdraw = html! { button.small.grave { (kind.withdraw.label) } };
        let action = kind.withdraw.link(request, Some(&voucher.id));
        [
            text(voucher.note.as_deref()),
            text(voucher.created_by.as_deref()),
            when(request, voucher.created_at),
            when(request, voucher.expires_at),
            html! { @if request.me.may_change() { (request.form(&action, withdraw)) } },
        ]
    };
    let rows =
        table(["Note", "Made by", "Made", "Ends", ""], unused.items.iter().map(row), "None.");
    let sent = form.filter(|_| mistake.is_some());
    let body = html! {
        @if let Some(secret) = made {
            .note.good.stack role="status" {
                span {
                    b { "Copy it now: it is shown only once." } " It is for " (code(kind.usage)) "."
                }
                code.secret { (secret.expose()) }
            }
        }
        @if let Some(mistake) = &mistake { (mistake.note()) }
        @if request.me.may_change() {
            .card.pad { (request.form(&request.path, fields(kind, sent))) }
        }
        (card("Unused", html! {}, html! { (rows) (request.pager(&unused)) }))
    };
    let status = mistake.map(|mistake| mistake.status).unwrap_or_default();
    Ok(Page::new(kind.title, body).lead(kind.lead).status(status))
}

async fn make(request: &PageRequest, kind: &Kind, form: &Fields) -> Outcome<Made> {
    let life = form.get("life").map(str::parse::<u64>).transpose();
    let life = life.map_err(|_| Failure::new(400, "choose how long it lasts"))?;
    let terms = json!({ "expires_in": life, "note": form.get("note") });
    request.call(&format!("POST {}", kind.route), terms).await
}

fn fields(kind: &Kind, sent: Option<&Fields>) -> Markup {
    let sent = |name| sent.and_then(|form| form.get(name));
    html! {
        .filters {
            label.wide {
                "Note"
                input name="note" value=[sent("note")] maxlength="500"
                    placeholder="What or whom it is for";
            }
            (menu("Lasts", "life", &LIVES, sent("life").or(Some("604800"))))
            button.primary { (kind.make) }
        }
    }
}
