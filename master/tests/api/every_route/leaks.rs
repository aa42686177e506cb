//! What the real program leaves in its database and its log.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;

use reqwest::Method;
use serde_json::Value;
use wavry_link::Link;
use wavry_master::Settings;
use wavry_protocol::Secret;
use wavry_service::files::read_secret;

use super::program::Program;
use super::{Route, fill, tour};
use crate::database;
use crate::outbox::{Outbox, WEBHOOK_TOKEN};
use crate::world::*;

/// Where users and admins call from. A relay's address is public, so relays call from elsewhere.
const CLIENT: Ipv4Addr = Ipv4Addr::new(127, 83, 141, 209);

/// Makes calls, and notes the routes that succeed and the secrets that pass either way.
pub(super) struct Visitor {
    pub(super) link: Link,
    pub(super) outbox: Outbox,
    url: String,
    settings: Settings,
    used: BTreeSet<String>,
    pub(super) secrets: BTreeSet<String>,
    /// Each state of the database that was looked at.
    stored: Vec<String>,
}

impl Visitor {
    /// `route` is as in `DELETE /v1/admin/bans/{id}`, followed by the id if it takes one.
    pub(super) async fn call(&mut self, token: &str, route: &str, body: Value) -> Value {
        let (status, answer) = self.attempt(token, route, body).await;
        assert!(matches!(status, 101 | 200..300), "{route}: {answer}");
        self.used.insert(route.split(' ').take(2).collect::<Vec<_>>().join(" "));
        answer
    }

    pub(super) async fn fail(&mut self, token: &str, route: &str, body: Value) {
        let (status, answer) = self.attempt(token, route, body).await;
        assert!(matches!(status, 400..500), "{route}: {answer}");
    }

    async fn attempt(&mut self, token: &str, route: &str, body: Value) -> (u16, Value) {
        let words: Vec<_> = route.split(' ').collect();
        let (method, path) = (words[0].parse::<Method>().unwrap(), words[1]);
        let from = if path.starts_with("/v1/relays/") { Ipv4Addr::LOCALHOST } else { CLIENT };
        let url = format!("{}{}", self.url, fill(path, words.get(2).unwrap_or(&"")));
        let client = browser_builder().local_address(Some(from.into())).build().unwrap();
        let mut request = client.request(method, url).bearer_auth(token);
        if path.ends_with("/ws") {
            request = request.header("connection", "upgrade").header("upgrade", "websocket");
            request = request.header("sec-websocket-version", "13");
            request = request.header("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==");
        }
        if !body.is_null() {
            request = request.json(&body);
        }
        let response = request.send().await.unwrap();
        let (status, answer) = (response.status(), response.json().await.unwrap_or_default());
        self.note("token", &token.into());
        self.note("", &body);
        if status.is_success() && path != "/openapi.json" {
            self.note("", &answer);
        }
        (status.as_u16(), answer)
    }

    /// A secret is known by its field's name, so a new route's are found too.
    fn note(&mut self, name: &str, value: &Value) {
        let is_secret =
            ["token", "password", "secret", "code", "codes", "invite", "lease", "phone"]
                .iter()
                .any(|ending| name.ends_with(ending));
        match value {
            Value::Object(fields) => fields.iter().for_each(|(name, field)| self.note(name, field)),
            Value::Array(items) => items.iter().for_each(|item| self.note(name, item)),
            // Six digits turn up anywhere by chance.
            Value::String(text) if is_secret && text.len() > 6 => {
                self.secrets.extend([text.clone(), text.replace('-', ""), hex::encode(text)]);
                // The rest of an enrolment token is the public root key.
                let skipped = if name == "enroll_token" { 2 } else { 0 };
                let parts = text.split('.').skip(skipped).take(3).filter(|part| part.len() > 16);
                self.secrets.extend(parts.map(str::to_owned));
            }
            _ => {}
        }
    }

    /// Notes what the database holds now, before a later call deletes some of it.
    pub(super) async fn look(&mut self) {
        self.stored.push(database::contents(&self.settings).await);
        for file in self.settings.data_dir.as_ref().unwrap().read_dir().unwrap() {
            let path = file.unwrap().path();
            if path.file_name().unwrap().to_str().unwrap().starts_with("master.db") {
                self.stored.push(String::from_utf8_lossy(&fs::read(path).unwrap()).into());
            }
        }
    }
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs all of 127.0.0.0/8 to be loopback")]
async fn after_every_route_is_used_no_secret_or_clients_address_is_stored_or_logged() {
    let folder = tempfile::tempdir().unwrap();
    let outbox = Outbox::start().await;
    let settings = Settings {
        database_url: database::fresh().await,
        couriers: outbox.settings.clone(),
        ..settings(&folder)
    };
    let program = Program::start(&settings).await;
    let admin: Secret = read_secret(&folder.path().join("admin.token")).unwrap();
    let mut visitor = Visitor {
        link: Link::new(program.url.parse().unwrap()).unwrap(),
        url: program.url.clone(),
        outbox,
        settings,
        used: BTreeSet::new(),
        secrets: BTreeSet::from([CLIENT.to_string(), WEBHOOK_TOKEN.into()]),
        stored: Vec::new(),
    };
    let routes: BTreeSet<_> = Route::all(&visitor.link).await.iter().map(Route::name).collect();
    tour::take(&mut visitor, admin.expose()).await;
    let missed: Vec<_> = routes.symmetric_difference(&visitor.used).collect();
    assert!(missed.is_empty(), "the tour and the OpenAPI document differ by {missed:?}");

    let log = program.stop().await;
    visitor.look().await;
    assert!(log.contains("stopped") && visitor.stored[0].contains("ada@example.com"));
    assert!(visitor.secrets.contains(PASSWORD) && visitor.secrets.contains(admin.expose()));
    for secret in &visitor.secrets {
        assert!(!log.contains(secret), "the log holds {secret}");
        assert!(
            !visitor.stored.iter().any(|it| it.contains(secret)),
            "the database holds {secret}"
        );
    }
}

#[tokio::test]
async fn the_log_warns_before_an_admins_last_token_expires() {
    let world = World::with(|s| s.admins.admin_token_life_secs = 29 * 86_400).await;
    world.master.shutdown().await;
    let program = Program::start(&world.settings).await;
    assert!(program.logs("last token expires soon").await.contains("WARN"));
}

#[tokio::test]
async fn with_no_mail_server_the_master_starts_and_logs_that_recovery_is_off() {
    let folder = tempfile::tempdir().unwrap();
    Program::start(&settings(&folder)).await.logs("recovery is off").await;
}
