//! `wavry admin`, against `wavry up`.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use tempfile::TempDir;
use wavry_client::{Client, Home};
use wavry_link::Link;
use wavry_service::files::read_secret;

use crate::one_box::{PASSWORD, Up, follow};
use crate::{run, wavry};

struct AdminCli {
    up: Up,
    url: String,
    folder: TempDir,
}

impl AdminCli {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let up = Up::start(folder.path(), "127.0.0.1:0");
        let url = up.greeting.split(' ').find(|word| word.starts_with("http://")).unwrap().into();
        Self { up, url, folder }
    }

    fn attempt(&self, line: &str, input: &str) -> Result<String, String> {
        let mut command = wavry(self.folder.path());
        command.current_dir(&self.folder).env("WAVRY_MASTER", &self.url);
        command.env("WAVRY_TOKEN_FILE", "data/admin.token");
        run(command.arg("admin").args(line.split(' ')), input)
    }

    fn text(&self, line: &str) -> String {
        self.attempt(line, "").unwrap()
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    fn field(&self, line: &str, pointer: &str) -> String {
        self.json(line).pointer(pointer).unwrap().as_str().unwrap().to_owned()
    }

    #[track_caller]
    fn refuses(&self, line: &str, words: &str) {
        let said = self.attempt(line, "").unwrap_err();
        assert!(said.contains(words), "{said}");
    }

    fn link(&self) -> Link {
        Link::new(self.url.parse().unwrap()).unwrap()
    }
}

/// The names of a schema's fields, wherever its references and alternatives lead.
fn fields(document: &Value, schema: &Value) -> Vec<String> {
    if let Some(reference) = schema["$ref"].as_str() {
        return fields(document, document.pointer(&reference[1..]).unwrap());
    }
    let parts = ["oneOf", "allOf"].into_iter().filter_map(|key| schema[key].as_array()).flatten();
    let own = schema["properties"].as_object().into_iter().flat_map(|map| map.keys().cloned());
    own.chain(parts.flat_map(|part| fields(document, part))).collect()
}

#[tokio::test]
async fn every_admin_route_and_each_of_its_fields_has_a_command() {
    let cli = AdminCli::new();
    let document: Value = cli.link().get("/openapi.json").send().await.unwrap();
    let mut offered = BTreeMap::<String, BTreeSet<String>>::new();
    for command in cli.json("routes")["items"].as_array().unwrap() {
        let names: Vec<String> = serde_json::from_value(command["fields"].clone()).unwrap();
        offered.entry(command["route"].as_str().unwrap().into()).or_default().extend(names);
    }
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            if !path.starts_with("/v1/admin/") && operation["security"][0]["admin"].is_null() {
                continue;
            }
            let body = &operation["requestBody"]["content"]["application/json"]["schema"];
            let parameters = operation["parameters"].as_array().into_iter().flatten();
            let names = parameters.map(|parameter| parameter["name"].as_str().unwrap().to_owned());
            let wanted: BTreeSet<_> = names.chain(fields(&document, body)).collect();
            let route = format!("{} {path}", method.to_uppercase());
            assert_eq!(offered.remove(&route), Some(wanted), "{route}");
        }
    }
    assert!(offered.is_empty(), "the master has no {offered:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_incident_can_be_run_from_the_command_line() {
    let cli = AdminCli::new();
    let home = cli.folder.path();
    follow(&follow(&cli.up.greeting, home, &[], PASSWORD).unwrap(), home, &[], PASSWORD).unwrap();
    let client = Client::open(Home::at(home)).unwrap();
    let mut listener = client.host("desk").await.unwrap();
    let _session = tokio::try_join!(client.connect("desk"), listener.accept()).unwrap();

    let user = cli.field("users list", "/items/0/user_id");
    for name in [&user, "YOU", "you@example.com"] {
        assert_eq!(cli.field(&format!("users show {name}"), "/user_id"), user);
    }
    cli.refuses("users show nobody", "no user has the username");
    let relay = cli.field("relays list", "/items/0/relay_id");
    let jti = cli.field(&format!("leases list --user you --relay {relay}"), "/items/0/jti");
    assert_eq!(cli.text(&format!("leases revoke {jti}")), "Done.\n");

    let ban = cli.field("bans user you --reason spam --until 7d", "/id");
    let table = cli.text("bans list");
    assert!(table.starts_with("ID  ") && table.contains(&user) && table.ends_with("  spam\n"));
    cli.text(&format!("bans lift {ban}"));
    assert_eq!(cli.text("bans list"), "None.\n");
    cli.text(&format!("bans relay {relay} --reason slow"));
    assert_eq!(cli.field("relays list", "/items/0/state"), "banned");

    assert_eq!(cli.json("relay-mode off")["relay_mode_enabled"], false);
    cli.text("lockdown on --reason attack --revoke-all");
    assert_eq!(cli.json("status")["lockdown_reason"], "attack");
    assert_eq!(cli.json("lockdown off")["lockdown"], false);
    let line = "audit --actor admin:admin --subject you --since 1h --limit 1";
    assert_eq!(cli.field(line, "/items/0/event"), "ban_lifted");

    let kid = cli.field("keys show", "/signing_keys/0/kid");
    assert!(cli.text(&format!("keys revoke {kid}")).contains("revoked"));
    let canary = cli.field("canaries add wiki --lockdown", "/id");
    assert_eq!(cli.json("canaries list")["items"][0]["lockdown"], true);
    cli.text(&format!("canaries remove {canary}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_is_followed_to_its_end() {
    let cli = AdminCli::new();
    let token = read_secret(&cli.folder.path().join("data/admin.token")).unwrap();
    let link = cli.link();
    // With the one that `wavry up` printed, this is one more than a page holds.
    for _ in 0..1000 {
        link.post("/v1/admin/invites").bearer(&token).send::<Value>().await.unwrap();
    }
    assert_eq!(cli.json("invites list")["items"].as_array().unwrap().len(), 1001);
    let table = cli.text("invites list --limit 2");
    assert!(table.lines().count() == 4 && table.ends_with("There are more.\n"), "{table}");
}

#[test]
fn a_username_cannot_pass_for_another_users_id() {
    let cli = AdminCli::new();
    let home = cli.folder.path();
    follow(&cli.up.greeting, home, &[], PASSWORD).unwrap();
    let name = cli.field("users list", "/items/0/user_id").replace('-', "");
    let (url, invite) = (&cli.url, cli.field("invites add", "/invite"));
    let line = format!(
        "    wavry register --master {url} --invite {invite} --email eve@example.com --username {name}"
    );
    follow(&line, home, &[], PASSWORD).unwrap();
    assert_eq!(cli.field(&format!("users show {name}"), "/email"), "eve@example.com");
}

#[test]
fn a_colleague_gets_a_token_of_their_own() {
    let cli = AdminCli::new();
    let token = cli.field("admins add rob read_only --life 30d", "/token");
    std::fs::write(cli.folder.path().join("rob"), format!("{token}\r\n")).unwrap();
    assert_eq!(cli.field("--token-file rob whoami", "/name"), "rob");
    cli.refuses("invites add --token-file rob", "read_only");
    cli.refuses("invites add --life 7", "such as 90s");
    cli.refuses("whoami --token-file missing", "--token-file");
    cli.text(&format!("tokens revoke {}", cli.field("tokens list --admin rob", "/items/0/id")));
    cli.refuses("whoami --token-file rob", "invalid_token");
}

#[test]
fn one_code_serves_for_many_commands() {
    let cli = AdminCli::new();
    let totp = totp_rs::Totp::from_url(cli.field("totp setup", "/otpauth_url")).unwrap();
    let code = |ahead: u64| {
        let now = wavry_service::wall_clock().as_millis().unsigned_abs() / 1000;
        format!("{}\n", totp.generate(now + ahead))
    };
    cli.attempt("totp enable", &code(0)).unwrap();
    assert_eq!(cli.json("whoami")["totp_enabled"], true);
    cli.text("logout");
    cli.refuses("status", "wavry admin login");
    cli.refuses("logout", "not logged in");

    let said = cli.attempt("login", &code(30)).unwrap();
    cli.text("status");
    let mut files = cli.folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
    let file = files.find(|path| path.extension().is_some_and(|end| end == "session")).unwrap();
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!said.contains(read_secret(&file).unwrap().expose()));
    assert!(cli.attempt("totp disable", "guess\n").unwrap_err().contains("invalid_totp"));
    std::fs::write(&file, "ended").unwrap();
    cli.refuses("status", "wavry admin login");
}

#[test]
fn the_default_token_is_not_sent_to_another_machine() {
    let home = tempfile::tempdir().unwrap();
    let error = crate::run(
        crate::wavry(home.path()).args(["admin", "--master", "https://master.invalid", "whoami"]),
        "",
    );
    assert!(error.unwrap_err().contains("another machine"));
}
