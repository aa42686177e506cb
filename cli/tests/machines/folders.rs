//! A host whose own folder fails it.

use std::fs;
use std::process::Command;

use crate::program::{self, Program};
use crate::site::{Site, copy};

#[track_caller]
fn blames_only(said: &str, file: &str, cause: &str) {
    assert!(said.contains(file) && said.contains(cause) && !said.contains("master"), "{said}");
}

#[tokio::test]
async fn a_file_that_is_damaged_or_cannot_be_opened_stops_the_start_and_is_named() {
    let site = Site::start().await;
    site.age("desk");
    for file in ["device.json", "account.json", "login.json", "trust.json", "lock", "trust.lock"] {
        let (home, path) = (format!("bad-{file}"), format!("bad-{file}/{file}"));
        copy(&site.path("desk"), &site.path(&home));
        let cause = if file.ends_with(".json") {
            fs::write(site.path(&path), "{").unwrap();
            "damaged"
        } else {
            fs::remove_file(site.path(&path)).unwrap();
            fs::create_dir(site.path(&path)).unwrap();
            "Is a directory"
        };
        blames_only(&site.run(&home, "host --name desk --udp 9").ends(false).await, &path, cause);
    }
}

#[tokio::test]
async fn a_running_host_names_the_file_and_resumes_once_it_is_mended() {
    let site = Site::start().await;
    let host = site.host("desk", "desk").await;
    fs::remove_file(site.path("desk/lock")).unwrap();
    fs::create_dir(site.path("desk/lock")).unwrap();
    site.lose_a_refresh("desk").await;
    blames_only(&host.says("not hosting").await, "desk/lock", "Is a directory");
    fs::remove_dir(site.path("desk/lock")).unwrap();
    host.says("hosting again").await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_read_only_mount_and_a_full_disk_are_named() {
    let site = Site::start().await;
    site.age("desk");
    fs::create_dir(site.path("disk")).unwrap();
    for (fault, cause) in [
        ("mount -o remount,ro disk", "Read-only file system"),
        ("! cat /dev/zero >disk/ballast 2>/dev/null", "No space left"),
    ] {
        let script = format!(
            "mount -t tmpfs -o size=256k none disk && cp -a desk disk && {fault} && \
             WAVRY_HOME=disk/desk exec \"$0\" host --name desk --udp 9"
        );
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-c", &script]).current_dir(site.path(""));
        command.arg(program::command("wavry").get_program());
        blames_only(&Program::start(&mut command).ends(false).await, "disk/desk/", cause);
    }
}
