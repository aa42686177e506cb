//! The dashboard, as a browser meets it.

mod access;
mod chromium;
mod pages;
mod scene;
mod switches;
mod webdriver;

use std::collections::BTreeMap;

use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use totp_rs::Totp;
use wavry_protocol::Secret;

use crate::world::*;

/// What a browser says of a form on one of the dashboard's own pages.
const OWN_FORM: [(&str, &str); 2] = [("sec-fetch-site", "same-origin"), ("origin", "null")];

/// A client that keeps cookies and follows no redirect.
struct Tab {
    client: reqwest::Client,
    base: String,
    cookies: BTreeMap<String, String>,
}

struct Seen {
    status: u16,
    headers: HeaderMap,
    html: String,
}

impl Seen {
    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    fn between(&self, start: &str, end: &str) -> String {
        let (_, rest) = self.html.split_once(start).unwrap_or_else(|| panic!("{}", self.html));
        rest.split_once(end).unwrap().0.replace("&amp;", "&")
    }

    fn csrf(&self) -> String {
        self.between(r#"name="csrf" value=""#, "\"")
    }

    /// Where its first link or form that begins with `start` leads.
    fn link(&self, start: &str) -> String {
        format!("{start}{}", self.between(&format!("=\"{start}"), "\""))
    }

    #[track_caller]
    fn says(&self, status: u16, words: &str) {
        assert!(
            self.status == status && self.html.contains(words),
            "{} {}",
            self.status,
            self.html
        );
    }

    #[track_caller]
    fn leads_to(&self, path: &str) {
        assert_eq!((self.status, self.header("location")), (303, path), "{}", self.html);
    }
}

impl Tab {
    fn new(world: &World) -> Self {
        let client = browser_builder().redirect(reqwest::redirect::Policy::none()).build().unwrap();
        Self { client, base: world.url(""), cookies: BTreeMap::new() }
    }

    async fn of(world: &World, token: &Secret) -> Self {
        let mut tab = Self::new(world);
        tab.log_in(token.expose(), "").await.leads_to("/admin");
        tab
    }

    async fn log_in(&mut self, token: &str, code: &str) -> Seen {
        self.submit("/admin/login", "/admin/login", &[("token", token), ("code", code)]).await
    }

    async fn get(&mut self, path: &str) -> Seen {
        self.send(self.request(Method::GET, path)).await
    }

    /// Posts to `action` with the CSRF token that is on `page`.
    async fn submit(&mut self, page: &str, action: &str, fields: &[(&str, &str)]) -> Seen {
        let csrf = self.get(page).await.csrf();
        self.post(action, &[fields, &[("csrf", &csrf)]].concat(), &OWN_FORM).await
    }

    async fn post(
        &mut self,
        path: &str,
        fields: &[(&str, &str)],
        headers: &[(&str, &str)],
    ) -> Seen {
        let request = self.request(Method::POST, path);
        let request = headers.iter().fold(request, |it, &(name, value)| it.header(name, value));
        self.send(request.body(serde_urlencoded::to_string(fields).unwrap())).await
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let cookies: Vec<_> = self.cookies.iter().map(|(k, v)| format!("{k}={v}")).collect();
        let request = self.client.request(method, format!("{}{path}", self.base));
        request.header("cookie", cookies.join("; "))
    }

    async fn send(&mut self, request: RequestBuilder) -> Seen {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        for line in headers.get_all("set-cookie") {
            let pair = line.to_str().unwrap().split(';').next().unwrap();
            match pair.split_once('=').unwrap() {
                (name, "") => self.cookies.remove(name),
                (name, value) => self.cookies.insert(name.into(), value.into()),
            };
        }
        Seen { status, headers, html: response.text().await.unwrap() }
    }
}

/// Adds an admin, and returns their token.
async fn colleague(world: &World, name: &str, role: &str) -> Secret {
    let made = world.switch("admins", json!({ "name": name, "role": role })).await.unwrap();
    made["token"].as_str().unwrap().into()
}

/// Gives an admin a second factor through the API.
async fn protect(world: &World, token: &Secret) -> Totp {
    let post = |path| world.link.post(path).bearer(token);
    let setup: Value = post("/v1/admin/me/totp/setup").send().await.unwrap();
    let totp = Totp::from_url(setup["otpauth_url"].as_str().unwrap()).unwrap();
    let first = json!({ "totp_code": next_code(world, &totp) });
    post("/v1/admin/me/totp/enable").json(&first).send::<Value>().await.unwrap();
    totp
}

fn next_code(world: &World, totp: &Totp) -> String {
    world.clock.advance(MINUTE / 2);
    totp.generate(world.clock.now().as_millis().unsigned_abs() / 1000).to_string()
}
