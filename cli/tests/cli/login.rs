//! `wavry login` on a device that has logged in before, and the passphrase of its key.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::{Value, json};
use wavry_client::{Error, Home};
use wavry_master::Clock;

use crate::deployment::Deployment;
use crate::run;

const PASSWORD: &str = "correct horse\n";

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_known_device_logs_in_with_no_flags_and_no_password_until_it_logs_out() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    assert!(world.run("ada", "login").unwrap_err().contains("--master URL --email EMAIL"));
    let id = world.user("ada").device().id().to_string();
    assert!(world.run("ada", "login").unwrap().contains(&id));
    fs::remove_file(world.folder.path().join("ada/login.json")).unwrap();
    world.run("ada", "hosts").unwrap();

    world.run("ada", "logout").unwrap();
    let login = |input| run(world.command("ada").args(["login", "--password-stdin"]), input);
    assert!(login("").unwrap_err().contains("no line for the password"));
    assert!(login(PASSWORD).unwrap().contains(&id));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_device_keeps_its_old_key_and_logs_in_with_a_new_one() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    let (old, home) = (world.user("ada"), world.folder.path().join("ada"));
    let (id, user) = (old.device().id(), old.profile().await.unwrap().user_id);
    let key = read(&home.join("device.json"));
    world.admin(&format!("users/{user}/reset-devices"), json!({})).await;
    assert!(world.run("ada", "hosts").unwrap_err().contains("device_revoked"));

    let said = run(world.command("ada").args(["login", "--password-stdin"]), PASSWORD).unwrap();
    assert!(said.contains("Logged in") && !said.contains(&id.to_string()), "{said}");
    assert_eq!(read(&home.join(format!("device.revoked-{id}.json"))), key);
    world.run("ada", "hosts").unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_passphrase_encrypts_the_key_and_can_be_changed_and_removed() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    world.user("ada");
    let (key, file) =
        (world.folder.path().join("ada/device.json"), world.folder.path().join("words"));
    let with = |passphrase: &str, line: &str, input: &str| {
        fs::write(&file, passphrase).unwrap();
        run(world.command("ada").env("WAVRY_PASSPHRASE_FILE", &file).args(line.split(' ')), input)
    };
    let plain = read(&key);
    with("first\n", "login --encrypt-key", "").unwrap();
    let sealed = read(&key);
    for secret in ["signing_key", "noise_secret"] {
        assert!(!sealed.to_string().contains(plain[secret].as_str().unwrap()));
    }
    assert_eq!((&sealed["version"], &sealed["encrypted"]["kdf"]), (&json!(1), &json!("argon2id")));
    assert_eq!(key.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    for line in ["hosts", "device list", "login", "account passphrase --remove"] {
        assert!(with("a guess", line, "").unwrap_err().contains("passphrase is wrong"), "{line}");
    }
    with("first", "account passphrase --password-stdin", "second\n").unwrap();
    with("first", "hosts", "").unwrap_err();
    with("second", "account passphrase --remove", "").unwrap();
    assert_eq!(read(&key), plain);
}

#[test]
fn a_key_file_that_is_tampered_with_or_asks_too_much_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let (home, path) = (Home::at(folder.path()), folder.path().join("device.json"));
    let unlocked = home.clone().with_passphrase("words");
    let id = unlocked.device("desk").unwrap().id();
    assert_eq!(unlocked.device("desk").unwrap().id(), id);
    assert!(matches!(home.device("desk"), Err(Error::PassphraseNeeded)));
    let good = read(&path);
    for (field, value, cause) in [
        ("memory_kib", json!(u32::MAX), "out of range"),
        ("passes", json!(1_000_000), "out of range"),
        ("lanes", json!(0), "out of range"),
        ("kdf", json!("none"), "not encrypted with Argon2id"),
        ("nonce", json!("AAAA"), "damaged"),
        ("ciphertext", json!("A".repeat(107)), "passphrase is wrong"),
        ("passes", json!(1), "passphrase is wrong"),
    ] {
        let mut file = good.clone();
        file["encrypted"][field] = value;
        fs::write(&path, file.to_string()).unwrap();
        let error = unlocked.device("desk").unwrap_err().to_string();
        assert!(error.contains(cause), "{field}: {error}");
    }
}

#[test]
fn a_key_file_that_others_can_read_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let home = Home::at(folder.path());
    home.device("desk").unwrap();
    fs::set_permissions(folder.path().join("device.json"), Permissions::from_mode(0o640)).unwrap();
    let error = home.device("desk").unwrap_err().to_string();
    assert!(error.contains("mode 0640") && error.contains("chmod 600"), "{error}");
}
