//! A first start before anything has set the clock.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use wavry_client::{Client, Credentials, Link};

use crate::program::{Program, command};
use crate::site::{PASSWORD, up, url_of};

const WAITING: &str = "cannot be right";

/// Starts `command` with a clock that says `seconds` since 1970, until the link `off` is changed.
fn start_at(seconds: i64, folder: &Path, command: &mut Command) -> Program {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../relay/tests/relay/lacking.c");
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", source, "-o", "clock.so"]).current_dir(folder);
    assert!(cc.status().unwrap().success());
    set_off_by(folder, seconds - wavry_service::wall_clock().as_millis() / 1000);
    Program::start(
        command.env("LD_PRELOAD", folder.join("clock.so")).env("CLOCK_OFF", folder.join("off")),
    )
}

fn set_off_by(folder: &Path, seconds: i64) {
    symlink(seconds.to_string(), folder.join("next")).unwrap();
    fs::rename(folder.join("next"), folder.join("off")).unwrap();
}

#[tokio::test]
async fn up_waits_for_the_clock_and_then_its_token_and_invitation_work() {
    let folder = TempDir::new().unwrap();
    let data = folder.path().join("data");
    let up = start_at(60, folder.path(), &mut up(&data));
    assert!(up.says(WAITING).await.contains("1970-01-01") && !data.exists());
    set_off_by(folder.path(), 0);

    let (url, line) = (url_of(&up).await, up.says("--invite").await);
    let invite = line.split(' ').skip_while(|word| *word != "--invite").nth(1).unwrap();
    let credentials = Credentials::new("ada@example.com", PASSWORD);
    Client::register(&url, &credentials, "ada", Some(invite.into())).await.unwrap();
    let token = fs::read_to_string(data.join("admin.token")).unwrap();
    let request = Link::new(url).unwrap().get("/v1/admin/keys").bearer(&token.trim().into());
    request.send::<serde_json::Value>().await.unwrap();
}

#[tokio::test]
#[ignore = "needs all three programs built"]
async fn the_master_waits_in_any_wrong_decade_and_a_signal_ends_the_wait() {
    // 2000, 2021 and 2070.
    for seconds in [946_684_800, 1_609_459_200, 3_155_760_000] {
        let folder = TempDir::new().unwrap();
        let (data, mut master) = (folder.path().join("data"), command("wavry-master"));
        master.args("--listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --data-dir".split(' '));
        let mut master = start_at(seconds, folder.path(), master.arg(&data));
        master.says(WAITING).await;
        kill_process(Pid::from_child(&master.child), Signal::TERM).unwrap();
        master.ends(false).await;
        assert!(!data.exists());
    }
}

#[tokio::test]
#[ignore = "needs all three programs built"]
async fn a_command_dates_no_token_by_a_wrong_clock() {
    let folder = TempDir::new().unwrap();
    let data = folder.path().join("data");
    url_of(&Program::start(&mut up(&data))).await;
    let (token, mut recover) =
        (fs::read(data.join("admin.token")).unwrap(), command("wavry-master"));
    recover.args(["recover-admin", "--data-dir"]).arg(&data);
    assert!(start_at(60, folder.path(), &mut recover).ends(false).await.contains(WAITING));
    assert_eq!(fs::read(data.join("admin.token")).unwrap(), token);
}
