//! A browser's cookies, and the tokens that tie forms to them.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use wavry_protocol::{Secret, UserId};

use super::{Failure, Fields, HOME, Outcome};
use crate::platform::core::Core;

/// Whom a cookie is sealed for. No user or admin has this id, which is not a random UUID.
const OWNER: UserId = UserId::from_bytes(*b"dashboard cookie");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cookie {
    /// The admin's session, encrypted, so that it is of no use at the API.
    Session,
    /// A random value to which the login form is tied.
    Login,
    /// Which switch has just been set. In a URL, a link could forge the news.
    Done,
}

pub(super) struct Browser {
    core: Arc<Core>,
    cookies: String,
    encrypted: bool,
}

impl Browser {
    pub(super) fn new(core: Arc<Core>, headers: &HeaderMap, encrypted: bool) -> Self {
        // Another program on this host may have set a cookie that is not ASCII.
        let lines = headers.get_all(header::COOKIE).iter();
        let lines: Vec<_> = lines.map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
        Self { core, cookies: lines.join(";"), encrypted }
    }

    fn name(&self, cookie: Cookie) -> String {
        let prefix = if self.encrypted { "__Host-" } else { "" };
        match cookie {
            Cookie::Session => format!("{prefix}wavry-session"),
            Cookie::Login => format!("{prefix}wavry-login"),
            Cookie::Done => format!("{prefix}wavry-done"),
        }
    }

    pub(super) fn get(&self, cookie: Cookie) -> Option<&str> {
        let name = self.name(cookie);
        let mut pairs = self.cookies.split(';').filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(key, value)| *key == name && !value.is_empty()).map(|(_, value)| value)
    }

    /// An empty `value` deletes the cookie.
    pub(super) fn set(&self, mut response: Response, cookie: Cookie, value: &str) -> Response {
        let (path, secure) = if self.encrypted { ("/", "; Secure") } else { (HOME, "") };
        let (name, life) = (self.name(cookie), if value.is_empty() { "; Max-Age=0" } else { "" });
        let line = format!("{name}={value}; Path={path}; HttpOnly; SameSite=Strict{secure}{life}");
        if let Ok(line) = HeaderValue::try_from(line) {
            response.headers_mut().append(header::SET_COOKIE, line);
        }
        response
    }

    pub(super) fn session(&self) -> Option<Secret> {
        let token = self.core.keys.unseal(OWNER, self.get(Cookie::Session)?)?;
        str::from_utf8(&token).ok().map(Secret::from)
    }

    /// Gives the browser a session, and sends it to `path`.
    pub(super) fn admit(&self, session: &Secret, path: &str) -> Response {
        let sealed = self.core.keys.seal(OWNER, session.expose().as_bytes());
        self.set(Redirect::to(path).into_response(), Cookie::Session, &sealed)
    }

    /// The hidden field of a form that is tied to a cookie with this `value`.
    pub(super) fn csrf_field(&self, value: &str) -> Markup {
        html! { input type="hidden" name="csrf" value=(self.csrf(value).expose()); }
    }

    pub(super) fn check_csrf(&self, cookie: Cookie, form: &Fields) -> Outcome<()> {
        match (self.get(cookie), form.get("csrf")) {
            (Some(value), Some(token)) if self.csrf(value) == Secret::from(token) => Ok(()),
            _ => Err(Failure::new(
                403,
                "this form's CSRF token does not match the browser's cookie, so nothing was \
                 done; allow cookies, and load the form again",
            )),
        }
    }

    fn csrf(&self, value: &str) -> Secret {
        self.core.keys.pseudonym("dashboard csrf", value).into()
    }
}
