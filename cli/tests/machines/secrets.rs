//! A secret, given where the path of its file belongs.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::program::{Program, command};
use crate::site::{up, url_of};

/// It is in each of the secrets, and must be in no message and no file's name.
const MARK: &str = "c0ffee";
const HEX: &str = "c0ffee5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a";
const BASE64: &str = "c0ffeeEjRWeJCrze8S/FZ4kKvN7xI0Vni+q83vEjRWe=";
const PEM: &str = "-----BEGIN PRIVATE KEY-----\nc0ffee\n-----END PRIVATE KEY-----";
const PASSWORD: &str = "my c0ffee!";

async fn is_refused(folder: &Path, command: &mut Command) {
    let said = Program::start(command.current_dir(folder).env("HOME", folder)).ends(false).await;
    assert!(said.contains("itself") || said.contains("looks like a secret"), "{command:?}: {said}");
    assert!(!said.contains(MARK), "{command:?}: {said}");
    let mut names = fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name());
    assert!(!names.any(|name| name.to_string_lossy().contains(MARK)), "{command:?}");
}

/// Gives the setting by flag, by variable and in a file.
async fn is_refused_each_way(base: impl Fn(&Path) -> Command, setting: &str, secret: &str) {
    let folder = TempDir::new().unwrap();
    let (folder, flag) = (folder.path(), format!("--{}", setting.replace('_', "-")));
    is_refused(folder, base(folder).args([&flag, secret])).await;
    is_refused(folder, base(folder).env(format!("WAVRY_{}", setting.to_uppercase()), secret)).await;
    fs::write(folder.join("it.toml"), format!("{setting} = '''{secret}'''")).unwrap();
    is_refused(folder, base(folder).args(["--config", "it.toml"])).await;
}

fn with(mut command: Command, flags: &str) -> Command {
    command.args(flags.split_whitespace());
    command
}

#[tokio::test]
async fn no_setting_of_the_master_takes_or_prints_the_secret_itself() {
    let prefixed = format!("wavry-storage-v1.{HEX}");
    let mail = "--smtp-url smtp://127.0.0.1:9 --mail-from a@example.com --smtp-username a";
    for (flags, setting, secret) in [
        ("", "storage_key_file", HEX),
        ("", "storage_key_file", &prefixed),
        ("", "storage_key_file", BASE64),
        ("", "storage_key_command", HEX),
        ("", "storage_key_credential", HEX),
        ("--tls-cert it.crt", "tls_key", PEM),
        ("--database-url postgres://a@127.0.0.1:9/a", "database_password_file", PASSWORD),
        (mail, "smtp_password_file", PASSWORD),
        ("--sms-webhook-url http://127.0.0.1:9", "sms_webhook_token_file", PASSWORD),
    ] {
        let base = |folder: &Path| {
            let mut up = with(up(&folder.join("data")), flags);
            up.env("CREDENTIALS_DIRECTORY", folder);
            up
        };
        is_refused_each_way(base, setting, secret).await;
    }
}

#[tokio::test]
async fn an_admins_token_and_a_passphrase_are_not_printed() {
    let folder = TempDir::new().unwrap();
    let (folder, wavry) = (folder.path(), |line| with(command("wavry"), line));
    let admin = "admin --master http://127.0.0.1:9 users list";
    is_refused(folder, wavry(admin).args(["--token-file", BASE64])).await;
    is_refused(folder, wavry(admin).env("WAVRY_TOKEN_FILE", BASE64)).await;
    let login = "login --master http://127.0.0.1:9 --email a@example.com --encrypt-key";
    is_refused(folder, wavry(login).env("WAVRY_PASSPHRASE_FILE", PASSWORD)).await;
}

#[tokio::test]
#[ignore = "needs all three programs built"]
async fn nor_does_the_relay_or_any_subcommand() {
    let flags = "--master http://127.0.0.1:9 --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0";
    let token = format!("wavry-enroll-v1.{0}.{0}", BASE64.replace('/', "_"));
    is_refused_each_way(|_| with(command("wavry-relay"), flags), "enroll_token_file", &token).await;

    let folder = TempDir::new().unwrap();
    let (folder, data) = (folder.path(), folder.path().join("data"));
    url_of(&Program::start(&mut up(&data))).await;
    let root = format!("wavry-root-v1.{HEX}");
    for (program, line, secret) in [
        ("wavry-relay", "release keygen", HEX),
        ("wavry-relay", "release sign it --version 1.0.0 --url https://example.com --key", BASE64),
        ("wavry-master", "keys change-storage-key", HEX),
        ("wavry-master", "keys change-storage-key", BASE64),
        ("wavry-master", "keys export-root --root-file", &root),
        (
            "wavry-master",
            "keys certify --pkcs11-module it --pkcs11-token it --pkcs11-pin-file",
            MARK,
        ),
        ("wavry-master", "recover-admin --out", HEX),
    ] {
        is_refused(folder, with(command(program), line).arg(secret).env("WAVRY_DATA_DIR", &data))
            .await;
    }
}

#[tokio::test]
async fn a_file_that_was_named_after_a_key_still_opens_with_a_warning() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(HEX), "5a".repeat(32)).unwrap();
    let mut up = up(&folder.path().join("data"));
    let up = Program::start(up.current_dir(folder.path()).args(["--storage-key-file", HEX]));
    url_of(&up).await;
    up.says("named like a key").await;
    assert!(!up.said().contains(MARK));
}
