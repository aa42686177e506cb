//! Logging in and out.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;
use serde_json::{Value, json};
use wavry_protocol::Secret;

use super::api::{Api, Session};
use super::browser::{Browser, Cookie};
use super::{Failure, Fields, HOME, LOGIN, Outcome, PageRequest, frame};

pub(super) fn ask(browser: &Browser, failure: Option<Failure>) -> Response {
    let tie = browser.get(Cookie::Login).map_or_else(Secret::random, Secret::from);
    let body = html! {
        @if let Some(failure) = &failure { (failure.note()) }
        form.stack method="post" action=(LOGIN) {
            (browser.csrf_field(tie.expose()))
            label {
                "Admin token"
                input type="password" name="token" required autofocus
                    autocomplete="current-password";
                small { "The first admin's is in " code { "admin.token" } ", in the data folder." }
            }
            label {
                "Authenticator code"
                input name="code" inputmode="numeric" autocomplete="one-time-code" maxlength="16";
                small { "Leave it empty if you have no second factor." }
            }
            button.primary { "Log in" }
        }
    };
    let status = failure.map_or(StatusCode::OK, |failure| failure.status);
    browser.set(frame::alone(status, "Log in", &body), Cookie::Login, tie.expose())
}

pub(super) async fn submit(browser: &Browser, api: &Api, form: &Fields) -> Response {
    let token = Secret::from(form.get("token").unwrap_or_default());
    match api.call(&token, "POST me/session", json!({ "totp_code": form.get("code") })).await {
        Ok(Session { session_token }) => browser.admit(&session_token, HOME),
        Err(failure) if failure.code == "invalid_token" => {
            let cause = "that is not an admin's token, or it has expired or been revoked";
            ask(browser, Some(Failure::new(401, cause)))
        }
        Err(failure) => ask(browser, Some(failure)),
    }
}

pub(super) async fn leave(request: &PageRequest) -> Outcome<Response> {
    request.call::<Value>("DELETE me/session", Value::Null).await?;
    Ok(request.browser.set(Redirect::to(LOGIN).into_response(), Cookie::Session, ""))
}
