//! `wavry-master keys`, run beside a master that is serving.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use hickory_resolver::proto::op::Message;
use hickory_resolver::proto::rr::rdata::TXT;
use hickory_resolver::proto::rr::{RData, Record};
use serde_json::Value;
use tempfile::TempDir;
use tokio::net::UdpSocket;
use tokio::process::Command;
use wavry_master::Master;
use wavry_protocol::SigningKey;
use wavry_protocol::api::RelayPush;

use crate::keys::kid;
use crate::world::*;

/// The command on a machine that has only `folder`.
fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wavry-master"));
    command.env_clear().current_dir(folder).arg("keys").args(line.split(' '));
    command.env("WAVRY_DATA_DIR", folder).env("SOFTHSM2_CONF", folder.join("softhsm2.conf"));
    command
}

async fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

impl World {
    fn keys_command(&self, line: &str) -> Command {
        let mut command = command(self.folder.path(), line);
        let url = self.settings.database_url.iter();
        command.envs(url.map(|url| ("WAVRY_DATABASE_URL", url.expose())));
        command
    }

    pub(crate) async fn keys(&self, line: &str) -> Result<String, String> {
        outcome(&mut self.keys_command(line)).await
    }

    async fn published_keys_become(&self, count: usize) {
        until(count, async || self.key_document().await.signing_keys.len()).await;
    }
}

#[tokio::test]
async fn with_the_root_away_keys_are_revoked_until_none_is_left_and_certified_again() {
    let world = World::with(|s| s.heartbeat_interval_secs = 300).await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    assert!(world.keys("export-root --root-file storage.key").await.is_err());
    world.keys("export-root --root-file root.key --rotations 0").await.unwrap();
    assert!(world.metric("root_key_needed_timestamp_seconds").await > 0.0);
    assert!(world.metric("signing_key_handover_timestamp_seconds").await > 0.0);
    assert_eq!(refusal(world.change_keys("rotate", Value::Null).await), "409 root_key_needed");
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;

    let mut pushes = world.link.socket("/v1/relays/ws", &relay.token).await.unwrap();
    world.keys(&format!("revoke {}", kid(&first))).await.unwrap();
    let second = world.renew(&ada, first.jti).await.unwrap();
    assert_ne!(kid(&second), kid(&first));
    assert_eq!(world.metric("signing_key_handover_timestamp_seconds").await, 0.0);
    while !matches!(next(&mut pushes).await, RelayPush::Revoked(r) if r.kids == [kid(&first)]) {}
    world.keys(&format!("revoke {}", kid(&second))).await.unwrap();
    assert_eq!(refusal(world.renew(&ada, second.jti).await), "503 unavailable");

    world.keys("certify --root-file root.key").await.unwrap();
    let third = world.renew(&ada, second.jti).await.unwrap();
    assert!(!world.revoked_kids(&relay).await.contains(&kid(&third)));
    assert!(world.keys("import-root --root-file root.key").await.unwrap().contains("online"));
}

#[tokio::test]
async fn a_request_is_signed_on_a_machine_that_has_only_the_root_key() {
    let (world, other, offline) = (World::new().await, World::new().await, TempDir::new().unwrap());
    let away = |name| offline.path().join(name).display().to_string();
    for (world, file) in [(&world, away("root.key")), (&other, away("other.key"))] {
        world.keys(&format!("export-root --root-file {file} --rotations 0")).await.unwrap();
    }
    world.keys(&format!("request {} --rotations 2", away("request"))).await.unwrap();
    let sign = async |line| outcome(&mut command(offline.path(), line)).await;
    let wrong = sign("sign request signed --root-file other.key").await.unwrap_err();
    assert!(wrong.contains("is not the root key"), "{wrong}");
    assert!(sign("sign request root.key --root-file root.key").await.is_err());
    sign("sign request signed --root-file root.key").await.unwrap();
    assert!(sign("status").await.unwrap_err().contains("there is no database"));

    let accept = format!("accept {}", away("signed"));
    assert!(other.keys(&accept).await.unwrap_err().contains("did not sign it"));
    world.keys(&accept).await.unwrap();
    assert!(world.keys(&accept).await.unwrap_err().contains("no newer"));
    world.published_keys_become(4).await;
    world.change_keys("rotate", Value::Null).await.unwrap();
}

#[tokio::test]
async fn a_new_root_key_ends_logins_and_revokes_old_keys_and_second_factors_still_open() {
    let world = World::new().await;
    let (ada, old) = (world.user("ada").await, world.key_document().await);
    let factor = world.add_factor(&ada).await;
    assert!(world.keys("new-root").await.unwrap_err().contains("--yes"));
    let said = world.keys("new-root --yes").await.unwrap();
    until(true, async || world.master.root_key() != old.root_key).await;
    assert!(said.contains(&format!("--root-key {}", world.master.root_key())));

    assert_eq!(refusal(world.me(&ada.access_token).await), "401 invalid_token");
    let kids: Vec<_> = old.signing_keys.into_iter().map(|key| key.kid).collect();
    assert_eq!(world.revoked_kids(&world.relay().await).await, kids);
    world.clock.advance(2 * MINUTE);
    let code = factor.totp.generate(world.clock.now().as_millis() as u64 / 1000).to_string();
    let request = wavry_protocol::api::Login { totp_code: Some(code.into()), ..login("ada") };
    world.login(&request).await.unwrap();
}

#[tokio::test]
async fn the_storage_key_can_change_and_come_from_a_credential_or_a_command() {
    let world = World::new().await;
    world.keys("change-storage-key new.key").await.unwrap();
    assert!(world.keys("status").await.unwrap_err().contains("the wrong key"));
    let mut status = world.keys_command("status --storage-key-credential new.key");
    assert!(outcome(&mut status).await.unwrap_err().contains("LoadCredential"));
    outcome(status.env("CREDENTIALS_DIRECTORY", world.folder.path())).await.unwrap();

    let (root_key, World { master, mut settings, folder, .. }) = (world.master.root_key(), world);
    master.shutdown().await;
    settings.keys.storage_key_command = Some("exit 3".into());
    let error = Master::start(settings.clone()).await.err().unwrap();
    assert!(format!("{error:#}").contains("storage_key_command failed: exit status: 3"));
    settings.keys.storage_key_command = Some(format!("cat '{}/new.key'", folder.path().display()));
    assert_eq!(Master::start(settings).await.unwrap().root_key(), root_key);
}

#[tokio::test]
async fn a_command_makes_no_master_of_a_missing_or_empty_database() {
    let folder = TempDir::new().unwrap();
    let (file, mut settings) = (folder.path().join("other.db"), settings(&folder));
    let sqlite = format!("sqlite://{}", file.display());
    let status = async |url: &str| {
        outcome(command(folder.path(), "status").env("WAVRY_DATABASE_URL", url)).await.unwrap_err()
    };
    assert!(status(&sqlite).await.contains("there is no database"));
    assert!(!file.exists());

    fs::write(&file, "").unwrap();
    let url = crate::database::fresh().await.unwrap_or(sqlite.into());
    assert!(status(url.expose()).await.contains("no master has used"));
    settings.database_url = Some(url);
    let recover = wavry_master::Command::RecoverAdmin { name: "admin".into(), out: None };
    let error = recover.run(settings.clone()).await.unwrap_err();
    assert!(error.to_string().contains("no master has used"), "{error}");
    let mut db = crate::database::connect(&settings).await;
    assert!(sqlx::query("SELECT version FROM migrations").execute(&mut db).await.is_err());
    assert!(!folder.path().join("storage.key").exists());
}

#[tokio::test]
async fn an_exported_root_key_leaves_no_ciphertext_in_sqlites_files() {
    let world = World::with(|s| s.database_url = None).await;
    // A ring that fills pages of its own, which are freed when it is replaced.
    world.keys("export-root --root-file first.key --rotations 12").await.unwrap();
    world.keys("import-root --root-file first.key").await.unwrap();
    let sealed = world.column("SELECT sealed FROM key_ring").await.concat();
    let said = world.keys("export-root --root-file root.key --rotations 0").await.unwrap();
    assert!(said.contains("change-storage-key") && said.contains("destroy"), "{said}");
    for name in ["master.db", "master.db-wal"] {
        let bytes = fs::read(world.folder.path().join(name)).unwrap();
        let text = String::from_utf8_lossy(&bytes);
        let mut pieces = sealed.as_bytes().chunks_exact(256).map(String::from_utf8_lossy);
        assert!(!pieces.any(|piece| text.contains(&*piece)), "{name}");
    }
}

/// A DNS server that has these TXT records for `_wavry-keys.example.com`.
async fn dns_server(texts: Vec<String>) -> SocketAddr {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (address, mut buffer) = (socket.local_addr().unwrap(), [0; 1500]);
    tokio::spawn(async move {
        while let Ok((len, from)) = socket.recv_from(&mut buffer).await {
            let mut message = Message::from_vec(&buffer[..len]).unwrap().into_response();
            let name = message.queries[0].name().clone();
            for text in texts.iter().filter(|_| name.to_string() == "_wavry-keys.example.com.") {
                let data = RData::TXT(TXT::try_new([text.as_bytes()].into_iter()).unwrap());
                message.add_answer(Record::from_rdata(name.clone(), 60, data));
            }
            socket.send_to(&message.to_vec().unwrap(), from).await.unwrap();
        }
    });
    address
}

#[tokio::test]
async fn the_check_passes_only_while_the_master_dns_and_the_file_agree() {
    let world = World::new().await;
    let printed = world.keys("publish keys.json --domain example.com").await.unwrap();
    assert!(printed.starts_with("_wavry-keys.example.com. 3600 IN TXT"));
    let good = printed.split('"').nth(1).unwrap().to_owned();
    let foreign = format!("v=wavry1 root={}", SigningKey::generate().public_key());
    let check = async |texts: &[&str]| {
        let dns = dns_server(texts.iter().map(|&text| text.into()).collect()).await;
        let master = world.url("");
        let line = format!("check keys.json --master {master} --domain example.com");
        world.keys(&format!("{line} --dns-server {dns}")).await
    };
    check(&[&good, "v=spf1 -all"]).await.unwrap();
    for texts in [&[&foreign[..]][..], &[&good, &foreign], &["v=spf1 -all"]] {
        assert!(check(texts).await.unwrap_err().contains("DNS disagrees"));
    }
    assert!(check(&[]).await.unwrap_err().contains("cannot get the TXT record"));
    world.keys("rotate signing").await.unwrap();
    world.published_keys_become(3).await;
    assert!(check(&[&good]).await.unwrap_err().contains("keys.json disagrees"));
    world.keys("publish keys.json --domain example.com").await.unwrap();
    check(&[&good]).await.unwrap();
}

#[tokio::test]
#[ignore = "needs softhsm2"]
async fn the_root_key_moves_to_a_token_signs_there_and_is_replaced_there() {
    use_a_token("/usr/lib/softhsm/libsofthsm2.so").await;
}

#[tokio::test]
#[ignore = "needs softhsm2"]
async fn nothing_is_asked_that_a_yubihsm_or_a_yubikey_refuses() {
    for token in ["-DYUBIHSM", "-DYUBIKEY"] {
        let folder = TempDir::new().unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/api/strict_token.c");
        let module = folder.path().join("token.so").display().to_string();
        let flags = ["-std=gnu11", "-Wall", "-shared", "-fPIC", token, source, "-o", &module];
        outcome(Command::new("cc").args(flags)).await.unwrap();
        use_a_token(&module).await;
    }
}

async fn use_a_token(module: &str) {
    let world = World::new().await;
    let (folder, old_root) = (world.folder.path(), world.master.root_key());
    let config = folder.join("softhsm2.conf");
    fs::create_dir(folder.join("tokens")).unwrap();
    fs::write(&config, format!("directories.tokendir = {}/tokens\n", folder.display())).unwrap();
    let init = "--init-token --free --label wavry --so-pin 87654321 --pin 123456".split(' ');
    outcome(Command::new("softhsm2-util").args(init).env("SOFTHSM2_CONF", config)).await.unwrap();
    let on_token = async |line: &str| {
        let module = format!("--pkcs11-module {module}");
        world.keys(&format!("{line} {module} --pkcs11-token wavry --pkcs11-pin-file pin")).await
    };

    fs::write(folder.join("pin"), "654321\n").unwrap();
    assert!(on_token("export-root").await.unwrap_err().contains("refuses the PIN"));
    fs::write(folder.join("pin"), "123456\n").unwrap();
    assert!(on_token("certify --rotations 0").await.unwrap_err().contains("does not hold"));
    assert!(on_token("export-root --rotations 1").await.unwrap().contains("away"));
    on_token("certify --rotations 2").await.unwrap();
    world.published_keys_become(4).await;
    world.key_document().await.verify(&old_root, 0).unwrap();

    on_token("new-root --yes").await.unwrap();
    on_token("certify --rotations 5").await.unwrap();
    world.published_keys_become(7).await;
    assert_ne!(world.master.root_key(), old_root);
}
