//! Text as people really save it, and text that would act on a terminal.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::deployment::Deployment;
use crate::one_box::{PASSWORD, Up, follow};
use crate::{run, wavry};

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect()
}

fn resave(folder: &Path, form: fn(&str) -> Vec<u8>) {
    for name in [
        "up.toml",
        "data/storage.key",
        "data/admin.token",
        "data/relay/identity.json",
        "data/relay/master.json",
        "device.json",
        "account.json",
        "login.json",
        "trust.json",
    ] {
        let clean = wavry_service::files::read_text(&folder.join(name)).unwrap();
        fs::write(folder.join(name), form(&clean)).unwrap();
    }
}

#[test]
fn every_config_and_key_file_reads_the_same_however_an_editor_saved_it() {
    let folder = tempfile::tempdir().unwrap();
    // The system hands out no port this low, so it stays free between starts.
    let (home, listen) = (folder.path(), format!("127.0.0.1:{}", 8000 + std::process::id() % 9000));
    fs::write(home.join("up.toml"), "# The relay\nmax_sessions = 77\n").unwrap();
    let start =
        || Up::start_with(home, &listen, &["--config", home.join("up.toml").to_str().unwrap()]);
    let look = || {
        let master = format!("http://{listen}");
        let mut admin = wavry(home);
        admin.args(["admin", "relays", "list", "--json", "--master", &master, "--token-file"]);
        let relays = run(admin.arg(home.join("data/admin.token")), "").unwrap();
        let relays = serde_json::from_str::<serde_json::Value>(&relays).unwrap()["items"].take();
        assert!(
            relays[1].is_null() && relays[0].to_string().contains("\"max_sessions\":77"),
            "{relays}"
        );
        (relays[0]["relay_id"].clone(), run(wavry(home).args(["device", "list"]), "").unwrap())
    };
    let up = start();
    follow(&follow(&up.greeting, home, &[], PASSWORD).unwrap(), home, &[], PASSWORD).unwrap();
    let clean = look();
    drop(up);
    for form in [
        (|text| format!("\u{feff}{}", text.replace('\n', " \t\r\n")).into_bytes())
            as fn(&str) -> Vec<u8>,
        |text| utf16(&format!("\r\n  {text}"), u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
    ] {
        resave(home, form);
        let _up = start();
        assert_eq!(look(), clean);
    }
    fs::write(home.join("up.toml"), b"# Caf\xe9\n").unwrap();
    let refused = run(wavry(home).args(["up", "--config"]).arg(home.join("up.toml")), "");
    assert!(refused.unwrap_err().contains("up.toml: line 1 is not UTF-8"));
}

#[tokio::test(flavor = "multi_thread")]
async fn markup_is_shown_as_it_was_typed_and_escapes_are_refused() {
    let world = Deployment::start(Default::default(), |_| {}).await;
    let (ada, url) =
        (world.user("ada").profile().await.unwrap(), world.master.local_url().to_string());
    let admin = |words: &[&str]| {
        let mut command = world.command("admin");
        command.arg("admin").args(words).args(["--master", &url, "--token-file"]);
        run(command.arg(world.folder.path().join("master/admin.token")), "")
    };
    let (markup, escape) = ("<script>alert(\"x\")</script>", "a\u{1b}[2J");
    for text in [markup, escape] {
        let words = ["register", "--master", &url, "--email", "b@example.com", "--password-stdin"];
        let said =
            run(world.command("bob").args(words).args(["--username", text]), PASSWORD).unwrap_err();
        assert!(said.contains("invalid_username") && !said.contains('\u{1b}'), "{said}");
    }
    let said = admin(&["bans", "user", "ada", "--reason", escape]).unwrap_err();
    assert!(said.contains("invalid_reason") && !said.contains('\u{1b}'), "{said}");
    world
        .admin("bans", json!({ "target_type": "user", "target_id": ada.user_id, "reason": markup }))
        .await;
    for view in [&["bans", "list"][..], &["audit", "--class", "admin"]] {
        assert!(admin(view).unwrap().contains(markup), "{view:?}");
    }
}
