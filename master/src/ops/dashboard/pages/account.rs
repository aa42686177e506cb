//! The admin's own second factor, and every admin's tokens.

use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::{Value, json};
use wavry_protocol::Timestamp;
use wavry_protocol::api::TotpSecret;

use crate::ops::dashboard::api::{List, Session};
use crate::ops::dashboard::frame::Page;
use crate::ops::dashboard::widgets::{Tone, card, code, plain, state, table, tag, text, when};
use crate::ops::dashboard::{Fields, Outcome, PageRequest, switches, words};

#[derive(Deserialize)]
pub(super) struct Token {
    id: String,
    pub(super) admin: String,
    note: Option<String>,
    current: bool,
    pub(super) wrong_codes: u64,
    expires_at: Timestamp,
}

impl Token {
    /// Whether it has had more wrong codes than slips of the finger explain.
    pub(super) fn is_suspect(&self) -> bool {
        self.wrong_codes >= 3
    }
}

pub(in crate::ops::dashboard) async fn show(request: &PageRequest) -> Outcome<Page> {
    let tokens: List<Token> = request.page("tokens", &[]).await?;
    let row = |token: &Token| {
        let wrong = token.wrong_codes.to_string();
        [
            html! {
                (text(Some(&token.admin)))
                @if token.current { " " (tag(Tone::Plain, "this login")) }
            },
            code(words::short(&token.id)),
            text(token.note.as_deref()),
            if token.is_suspect() { tag(Tone::Warn, &wrong) } else { plain(wrong) },
            when(request, token.expires_at),
            switches::REVOKE_TOKEN.button(request, Some(&token.id)),
        ]
    };
    let headings = ["Admin", "Token", "Note", "Wrong codes", "Ends", ""];
    let factor = html! {
        ul.lines { li {
            @if request.me.totp_enabled {
                div {
                    (state(Tone::Good, "you log in with a token and a code"))
                    small { "To replace it or turn it off, use " (code("wavry admin totp")) "." }
                }
            } @else {
                div {
                    (state(Tone::Warn, "you have no second factor"))
                    small { "Anyone who has your token can log in as you." }
                }
                (request.form("/admin/account/setup", html! { button.primary { "Set one up" } }))
            }
        } }
    };
    let body = html! {
        (card("Second factor", html! {}, factor))
        (card("Every admin's tokens", html! {}, html! {
            (table(headings, tokens.items.iter().map(row), "None.")) (request.pager(&tokens))
        }))
    };
    Ok(Page::new(&request.me.name, body).lead(request.me.role()))
}

pub(in crate::ops::dashboard) async fn set_up(request: &PageRequest) -> Outcome<Page> {
    let made: TotpSecret = request.call("POST me/totp/setup", Value::Null).await?;
    let secret = html! {
        p {
            "Type this key into your authenticator, or on a phone "
            a href=(made.otpauth_url.expose()) { "open it there" } ". It is shown only once."
        }
        code.secret { (made.secret.expose()) }
    };
    Ok(first_code(request, secret))
}

pub(in crate::ops::dashboard) async fn enable(
    request: &PageRequest,
    form: &Fields,
) -> Outcome<Response> {
    match request.call("POST me/totp/enable", json!({ "totp_code": form.get("code") })).await {
        Ok(Session { session_token }) => {
            Ok(request.browser.admit(&session_token, "/admin/account"))
        }
        Err(failure) if matches!(&*failure.code, "invalid_totp" | "totp_required") => {
            Ok(first_code(request, failure.note()).status(failure.status).respond(request))
        }
        Err(failure) => Err(failure),
    }
}

fn first_code(request: &PageRequest, above: Markup) -> Page {
    let fields = html! {
        .stack {
            (above)
            label {
                "The code that it shows"
                input name="code" required inputmode="numeric" autocomplete="one-time-code"
                    maxlength="16";
                small { "From then on " (code("wavry admin"))
                    " needs a code too, and your other sessions end." }
            }
            .tools { button.primary { "Turn it on" } a.button href="/admin/account" { "Cancel" } }
        }
    };
    let form = request.form("/admin/account/enable", fields);
    Page::new("Set up a second factor", html! { .card.pad.narrow { (form) } })
}
