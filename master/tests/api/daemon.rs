//! The `wavry-master` program.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStderr, Command};
use wavry_link::Link;
use wavry_protocol::api::{Registered, Tokens};

use crate::tls::{reaches, write_certificate};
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
    fn start(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        Self { log: BufReader::new(child.stderr.take().unwrap()).lines(), child }
    }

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
    let mut daemon = Daemon::start(command(&folder).arg("--config").arg(&config));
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
async fn sighup_serves_a_certificate_that_was_replaced() {
    let folder = TempDir::new().unwrap();
    let old = write_certificate(folder.path());
    let mut command = command(&folder);
    command.current_dir(folder.path()).args(["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    let mut daemon = Daemon::start(&mut command);
    let address = daemon.next_address().await;
    let serves = |pin| reaches(format!("https://{address}/#pin={pin}").parse().unwrap());
    assert!(serves(old).await);

    let new = write_certificate(folder.path());
    daemon.signal(Signal::HUP);
    daemon.logs("reloaded").await;
    assert!(serves(new).await && !serves(old).await);
}

#[tokio::test]
async fn a_bad_setting_or_a_port_in_use_is_named() {
    let (folder, taken) =
        (TempDir::new().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap().to_string();
    for (flag, value, named) in [
        ("--lease-life-secs", "59", "lease-life-secs"),
        ("--trusted-proxies", "proxy.example", "trusted-proxies"),
        ("--listen", &taken, "listen"),
        ("--metrics-listen", &taken, "metrics"),
    ] {
        let output = command(&folder).args([flag, value]).output();
        let output = tokio::time::timeout(PATIENCE, output).await.unwrap().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && said.contains(value) && said.contains(named), "{said}");
    }
}
