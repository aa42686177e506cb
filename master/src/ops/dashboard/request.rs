//! One request by an admin who is logged in.

use maud::{Markup, html};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use wavry_protocol::{Secret, Timestamp};

use super::api::{Api, List};
use super::browser::{Browser, Cookie};
use super::fields::link;
use super::{Failure, Fields, Outcome};

/// The rows of a list that has a page to itself.
pub(super) const PAGE: usize = 50;

#[derive(Deserialize)]
pub(super) struct Profile {
    pub(super) name: String,
    role: String,
    pub(super) totp_enabled: bool,
}

impl Profile {
    /// This decides only what is shown. The API decides what is done.
    pub(super) fn may_change(&self) -> bool {
        self.role == "full"
    }

    pub(super) fn role(&self) -> &'static str {
        if self.may_change() { "Full admin" } else { "Read-only admin" }
    }
}

#[derive(Deserialize)]
pub(super) struct Modes {
    pub(super) relay_mode_enabled: bool,
    pub(super) lockdown_reason: Option<String>,
}

pub(super) struct PageRequest {
    pub(super) browser: Browser,
    api: Api,
    session: Secret,
    pub(super) path: String,
    pub(super) query: Fields,
    pub(super) now: Timestamp,
    pub(super) me: Profile,
    pub(super) modes: Modes,
}

impl PageRequest {
    pub(super) async fn begin(
        browser: Browser,
        api: Api,
        path: String,
        query: Fields,
        now: Timestamp,
    ) -> Outcome<Self> {
        let session = browser.session().ok_or_else(Failure::logged_out)?;
        let me = api.call(&session, "GET me", Value::Null).await?;
        let modes = api.call(&session, "GET config", Value::Null).await?;
        Ok(Self { browser, api, session, path, query, now, me, modes })
    }

    pub(super) async fn call<T: DeserializeOwned>(&self, route: &str, body: Value) -> Outcome<T> {
        self.api.call(&self.session, route, body).await
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Outcome<T> {
        self.call(&format!("GET {path}"), Value::Null).await
    }

    /// The start of a list.
    pub(super) async fn first<T: DeserializeOwned>(
        &self,
        limit: usize,
        path: &str,
        filters: &[(&str, Option<&str>)],
    ) -> Outcome<List<T>> {
        let limit = limit.to_string();
        self.get(&link(path, &[filters, &[("limit", Some(&limit))]].concat())).await
    }

    /// The page of a list that this request's cursor names.
    pub(super) async fn page<T: DeserializeOwned>(
        &self,
        path: &str,
        filters: &[(&str, Option<&str>)],
    ) -> Outcome<List<T>> {
        self.first(PAGE, path, &[filters, &[("cursor", self.query.get("cursor"))]].concat()).await
    }

    /// This page's address, with one parameter changed.
    pub(super) fn with(&self, name: &str, value: Option<&str>) -> String {
        let others = self.query.pairs().filter(|(key, _)| *key != name);
        link(&self.path, &others.chain([(name, value)]).collect::<Vec<_>>())
    }

    pub(super) fn here(&self) -> String {
        link(&self.path, &self.query.pairs().collect::<Vec<_>>())
    }

    /// A form that changes something.
    pub(super) fn form(&self, action: &str, fields: Markup) -> Markup {
        let cookie = self.browser.get(Cookie::Session).unwrap_or_default();
        html! { form method="post" action=(action) { (self.browser.csrf_field(cookie)) (fields) } }
    }

    pub(super) fn pager<T>(&self, list: &List<T>) -> Markup {
        let (later, next) = (self.query.get("cursor").is_some(), list.next_cursor.as_deref());
        html! {
            @if later || next.is_some() {
                nav.pager aria-label="Pages" {
                    @if later { a.button href=(self.with("cursor", None)) { "First page" } }
                    @if next.is_some() {
                        a.button rel="next" href=(self.with("cursor", next)) { "Next page" }
                    }
                }
            }
        }
    }
}
