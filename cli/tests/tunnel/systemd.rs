//! What `wavry up` and `wavry host` tell systemd, heard on a real notification socket.

use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;
use tokio::net::UnixDatagram;

use crate::process::Process;
use crate::site::Site;
use crate::soon;

struct Manager {
    socket: UnixDatagram,
    folder: TempDir,
}

impl Manager {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { socket: UnixDatagram::bind(folder.path().join("notify")).unwrap(), folder }
    }

    fn start(&self, command: &mut Command) -> Process {
        command.env("NOTIFY_SOCKET", self.folder.path().join("notify"));
        Process::start(command.env("WATCHDOG_USEC", "400000"))
    }

    /// Passes over other notices.
    async fn hears(&self, words: &str) {
        let mut buffer = [0; 4096];
        soon(async {
            loop {
                let length = self.socket.recv(&mut buffer).await.unwrap();
                if str::from_utf8(&buffer[..length]).unwrap().contains(words) {
                    return;
                }
            }
        })
        .await;
    }

    async fn stop(&self, mut process: Process) {
        process.signal(Signal::TERM);
        self.hears("STOPPING=1").await;
        process.stop(Signal::CONT).await;
    }
}

#[tokio::test]
async fn the_one_box_reports_its_start_reload_and_stop() {
    let (manager, mut command) = (Manager::new(), Command::new(env!("CARGO_BIN_EXE_wavry")));
    command.env_clear().args(["up", "--data-dir"]).arg(manager.folder.path().join("data"));
    for flag in ["--listen", "--relay-listen", "--metrics-listen", "--relay-metrics-listen"] {
        command.args([flag, "127.0.0.1:0"]);
    }
    let up = manager.start(&mut command);
    for notice in ["READY=1", "WATCHDOG=1", "STATUS=Serving; 0 of 100 sessions"] {
        manager.hears(notice).await;
    }
    up.signal(Signal::HUP);
    for notice in ["RELOADING=1", "READY=1\nSTATUS=Reloaded", "WATCHDOG=1"] {
        manager.hears(notice).await;
    }
    manager.stop(up).await;
}

#[tokio::test]
async fn a_host_is_ready_and_fed_even_while_its_master_is_away() {
    let (manager, mut site) = (Manager::new(), Site::start().await);
    let host = manager.start(&mut site.command("desk", "host --name desk --tcp 22"));
    manager.hears("READY=1\nSTATUS=Offering").await;
    manager.stop(host).await;

    site.stop().await;
    let host = manager.start(&mut site.command("desk", "host --name desk --tcp 22"));
    for notice in ["READY=1\nSTATUS=Waiting for the master", "WATCHDOG=1", "WATCHDOG=1"] {
        manager.hears(notice).await;
    }
    manager.stop(host).await;
}
