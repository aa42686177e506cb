//! The `wavry-master` program.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStderr, Command};
use wavry_link::Link;
use wavry_protocol::api::{Registered, Tokens};

use crate::world::*;

fn command(folder: &TempDir) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wavry-master"));
    command.env_clear().arg("--data-dir").arg(folder.path()).kill_on_drop(true);
    command.env("WAVRY_LISTEN", "127.0.0.1:0").env("WAVRY_METRICS_LISTEN", "127.0.0.1:0");
    command.env("WAVRY_PROBING", "false");
    command
}

struct Daemon {
    child: Child,
    log: Lines<BufReader<ChildStderr>>,
}

impl Daemon {
    async fn logs(&mut self, text: &str) -> String {
        loop {
            let line = tokio::time::timeout(PATIENCE, self.log.next_line()).await.unwrap();
            let line = line.unwrap().unwrap_or_else(|| panic!("it ended without logging {text}"));
            assert!(!line.contains(PASSWORD) && !line.contains("v4.local"), "{line}");
            if line.contains(text) {
                return line;
            }
        }
    }

    async fn next_address(&mut self) -> String {
        let line = self.logs("listening").await;
        line.split(' ').find_map(|field| field.strip_prefix("address=")).unwrap().to_owned()
    }

    fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.child.id().unwrap().cast_signed()).unwrap();
        kill_process(pid, signal).unwrap();
    }
}

#[tokio::test]
async fn the_daemon_starts_reloads_and_stops() {
    let folder = TempDir::new().unwrap();
    let config = folder.path().join("master.toml");
    fs::write(&config, "log_level = 'trace'").unwrap();
    let mut child =
        command(&folder).arg("--config").arg(&config).stderr(Stdio::piped()).spawn().unwrap();
    let mut daemon = Daemon { log: BufReader::new(child.stderr.take().unwrap()).lines(), child };
    assert!(daemon.logs("the root key is online").await.contains("k4.public."));
    let url = format!("http://{}", daemon.next_address().await);
    let ready = browser().get(format!("http://{}/readyz", daemon.next_address().await));
    assert_eq!(ready.send().await.unwrap().status(), 200);
    let link = Link::new(url.parse().unwrap()).unwrap();
    let register =
        |name| link.post("/v1/auth/register").json(&registration(name)).send::<Registered>();
    assert_eq!(refusal(register("ada").await), "403 invite_required");

    fs::write(&config, "registration = 'open'").unwrap();
    daemon.signal(Signal::HUP);
    daemon.logs("reloaded").await;
    register("ada").await.unwrap();
    link.post("/v1/auth/login")
        .json(&wavry_protocol::api::Login { device: None, ..login("ada") })
        .send::<Tokens>()
        .await
        .unwrap();

    fs::write(&config, "registration = 'invite'\nlease_life_secs = 901").unwrap();
    daemon.signal(Signal::HUP);
    assert!(daemon.logs("kept the old settings").await.contains("line 2: `lease_life_secs`"));
    register("bob").await.unwrap();

    daemon.signal(Signal::TERM);
    daemon.logs("stopped").await;
    assert!(daemon.child.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_bad_setting_or_a_port_in_use_is_named() {
    let (folder, taken) =
        (TempDir::new().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap().to_string();
    for (flag, value) in [
        ("--lease-life-secs", "59"),
        ("--trusted-proxies", "proxy.example"),
        ("--listen", &taken),
        ("--metrics-listen", &taken),
    ] {
        let output = command(&folder).args([flag, value]).output();
        let output = tokio::time::timeout(PATIENCE, output).await.unwrap().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && said.contains(value), "{said}");
    }
}
