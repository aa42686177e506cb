//! What was stored at version 1 of each format.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};
use tempfile::TempDir;
use wavry_client::{Client, Home};
use wavry_link::Link;
use wavry_master::{Clock, Master, Settings};
use wavry_protocol::release::SignedRelease;
use wavry_protocol::{KeyDocument, Secret};
use wavry_relay::{Identity, Relay};
use wavry_service::files::read_secret;
use wavry_service::monitor::fetch;

use crate::*;

/// A copy of the fixtures.
struct Stored {
    folder: TempDir,
    facts: Value,
}

fn copy(from: &Path, to: &Path) {
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        let to = to.join(entry.file_name());
        if entry.path().is_dir() {
            fs::create_dir(&to).unwrap();
            copy(&entry.path(), &to);
        } else {
            fs::copy(entry.path(), &to).unwrap();
            fs::set_permissions(to, fs::Permissions::from_mode(0o600)).unwrap();
        }
    }
}

impl Stored {
    fn new() -> Self {
        let (original, folder) = (folder().join("1"), TempDir::new().unwrap());
        copy(&original, folder.path());
        Self {
            folder,
            facts: serde_json::from_slice(&fs::read(original.join("facts.json")).unwrap()).unwrap(),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn fact(&self, name: &str) -> &str {
        self.facts[name].as_str().unwrap()
    }

    /// A device's folder, with the master's present address in place of the one that it had.
    fn home(&self, name: &str, master: &Master) -> Home {
        for file in self.path(name).read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let text = fs::read_to_string(&file).unwrap();
            fs::write(file, text.replace(self.fact("address"), &master.local_addr().to_string()))
                .unwrap();
        }
        Home::at(self.path(name))
    }

    /// Runs a master a minute after the fixtures were made, so that nothing in them has expired.
    async fn assert_whole(&self, settings: Settings) {
        let (clock, then) = (Clock::default(), self.facts["made_at"].as_i64().unwrap() + 60);
        clock.set_off_by(then - clock.now().as_millis() / 1000);
        let master = Master::start_with_clock(settings, clock.clone()).await.unwrap();
        assert_eq!(master.root_key().to_string(), self.fact("root_key"));
        let (link, token) = (
            Link::new(master.local_url()).unwrap(),
            read_secret(&self.path("master/admin.token")).unwrap(),
        );
        for (list, count) in [
            ("audit", self.facts["audit_records"].as_u64().unwrap()),
            ("users", 3),
            ("bans", 1),
            ("relays", 1),
            ("canaries", 1),
            ("invites", 1),
        ] {
            let page: Value =
                link.get(&format!("/v1/admin/{list}")).bearer(&token).send().await.unwrap();
            assert_eq!(page["items"].as_array().unwrap().len() as u64, count, "{list}");
        }
        let totp = totp_rs::Totp::from_url(self.fact("otpauth_url")).unwrap();
        let code = totp.generate(clock.now().as_millis() as u64 / 1000).to_string();
        let login = json!({ "email": "bob@example.com", "password": self.fact("password"), "totp_code": code });
        link.post("/v1/auth/login").json(&login).send::<Value>().await.unwrap();

        let laptop =
            self.home("laptop", &master).with_passphrase(Secret::from(self.fact("passphrase")));
        for home in [self.home("desk", &master), laptop] {
            let client = Client::open(home).unwrap();
            assert!(client.pinned_ring().await.unwrap().is_some());
            assert_eq!(client.devices().await.unwrap().devices.len(), 2);
            assert!(client.pinned_ring_of("bob").await.unwrap().is_some());
            assert_eq!(client.shares().await.unwrap().len(), 1);
        }
    }

    async fn assert_restores(&self, database_url: Option<Secret>) {
        fs::remove_file(self.path("master/master.db")).unwrap();
        let settings = Settings { database_url, ..master_settings(&self.path("master")) };
        wavry_master::Command::Restore { file: self.path("backup.jsonl") }
            .run(settings.clone())
            .await
            .unwrap();
        self.assert_whole(settings).await;
    }
}

#[tokio::test]
async fn the_database_and_the_devices_folders_open_whole() {
    let stored = Stored::new();
    stored.assert_whole(master_settings(&stored.path("master"))).await;
}

#[tokio::test]
async fn the_backup_restores() {
    Stored::new().assert_restores(None).await;
}

#[tokio::test]
#[ignore = "needs psql, and a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn the_backup_restores_to_postgres() {
    let (server, name) =
        (std::env::var("WAVRY_TEST_POSTGRES").unwrap(), format!("compat_{}", fastrand::u64(..)));
    printed(Command::new("psql").args([
        "-X",
        "-c",
        &format!("CREATE DATABASE {name}"),
        &format!("{server}/postgres"),
    ]));
    Stored::new().assert_restores(Some(format!("{server}/{name}").into())).await;
}

/// Databases that ran it would not get a change to it. Its successor is a new migration.
#[test]
fn the_first_migration_is_as_it_was_released() {
    use sha2::{Digest, Sha256};
    let scripts = folder().with_file_name("master").join("migrations/0001").read_dir().unwrap();
    let mut scripts: Vec<_> =
        scripts.map(|entry| fs::read(entry.unwrap().path()).unwrap()).collect();
    scripts.sort();
    assert_eq!(
        hex::encode(Sha256::digest(scripts.concat())),
        Stored::new().fact("migration_sha256")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_serves_from_its_folder_with_no_master() {
    let (stored, silent) = (Stored::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    assert_eq!(
        Identity::open(&stored.path("relay")).unwrap().relay_id().to_string(),
        stored.fact("relay_id")
    );
    let master = format!("http://{}", silent.local_addr().unwrap()).parse().unwrap();
    let relay = Relay::start(relay_settings(&stored.path("relay"), master)).await.unwrap();
    assert_eq!(fetch(relay.metrics_addr(), "/readyz").unwrap(), "ok\n");
}

#[test]
#[ignore = "needs WAVRY_RELAY_BIN, with the other programs beside it"]
fn the_keys_that_are_kept_away_still_sign() {
    let stored = Stored::new();
    let run = |program, line: &str| {
        printed(built(program).current_dir(&stored.folder).args(line.split(' ')))
    };
    run("wavry-master", "keys sign request.json signed.json --root-file root.key");
    let signed: KeyDocument =
        serde_json::from_slice(&fs::read(stored.path("signed.json")).unwrap()).unwrap();
    signed.verify(&stored.fact("root_key").parse().unwrap(), 0).unwrap();

    let manifest = run("wavry-relay", "release sign facts.json --key release.key --version 1.0.0");
    let manifest: SignedRelease = serde_json::from_str(&manifest).unwrap();
    manifest.verify(&[stored.fact("release_key").parse().unwrap()]).unwrap();
    assert_eq!(run("wavry-loadtest", "key loadtest.key").trim(), stored.fact("loadtest_key"));
}
