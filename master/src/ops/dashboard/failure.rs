//! Errors, as pages that name the cause.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use wavry_protocol::api::Problem;

use super::frame::{self, Page};
use super::{HOME, LOGIN, PageRequest, words};
use crate::base::error::ApiError;

pub(super) type Outcome<T> = Result<T, Failure>;

pub(super) struct Failure {
    pub(super) status: StatusCode,
    /// The API's code, if it was the API that refused.
    pub(super) code: String,
    detail: String,
}

impl Failure {
    pub(super) fn new(status: u16, detail: impl Into<String>) -> Self {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self { status, code: String::new(), detail: detail.into() }
    }

    pub(super) fn logged_out() -> Self {
        Self { code: "invalid_token".into(), ..Self::new(401, "log in first") }
    }

    /// A session that has ended is refused as any bad token is.
    fn is_logged_out(&self) -> bool {
        self.code == "invalid_token"
    }

    /// Whether changing the form could cure it.
    pub(super) fn is_mistake(&self) -> bool {
        self.status == StatusCode::BAD_REQUEST
    }

    /// The cause, to put above a form.
    pub(super) fn note(&self) -> Markup {
        html! { p.note.bad role="alert" { (words::sentence(&self.detail)) } }
    }

    fn title(&self) -> &'static str {
        self.status.canonical_reason().unwrap_or("Error")
    }

    fn body(&self) -> Markup {
        html! {
            (self.note())
            p.quiet { "HTTP " (self.status.as_u16()) " " code { (self.code) } }
            p { a.button href=(HOME) { "Back to the overview" } }
        }
    }

    /// The page for someone who is not known to be an admin.
    pub(super) fn alone(self, posted: bool) -> Response {
        if !self.is_logged_out() {
            return frame::alone(self.status, self.title(), &self.body());
        }
        if !posted {
            return Redirect::to(LOGIN).into_response();
        }
        // Sent straight to the login, an admin could believe that the switch had been set.
        let body = html! {
            (Self::new(401, "your login has ended, so nothing was done").note())
            p { a.button href=(LOGIN) { "Log in again" } }
        };
        frame::alone(self.status, "Logged out", &body)
    }

    /// The page for an admin, who keeps the navigation.
    pub(super) fn within(self, request: &PageRequest) -> Outcome<Response> {
        if self.is_logged_out() {
            return Err(self);
        }
        let body = html! { .card.pad.narrow { (self.body()) } };
        Ok(Page::new(self.title(), body).status(self.status).respond(request))
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self { code: problem.code, ..Self::new(problem.status, problem.detail) }
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Problem::from(error).into()
    }
}
