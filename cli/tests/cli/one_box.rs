//! `wavry up`, and the commands that it leads to.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use wavry_client::{Client, Error, Home};

use crate::{run, wavry};

pub(crate) const PASSWORD: &str = "correct horse\r\n";

pub(crate) struct Up {
    child: Child,
    /// What it printed, up to the empty line at the end.
    pub(crate) greeting: String,
}

impl Up {
    pub(crate) fn start(folder: &Path, listen: &str) -> Self {
        Self::start_with(folder, listen, &[])
    }

    pub(crate) fn start_with(folder: &Path, listen: &str, more: &[&str]) -> Self {
        let mut command = wavry(folder);
        command
            .env("WAVRY_PROBING", "false")
            .args(["up", "--listen", listen, "--log-level", "error", "--data-dir"])
            .arg(folder.join("data"));
        for flag in ["--relay-listen", "--metrics-listen", "--relay-metrics-listen"] {
            command.args([flag, "127.0.0.1:0"]);
        }
        let mut child = command.args(more).stdout(Stdio::piped()).spawn().unwrap();
        let mut greeting = String::new();
        for line in BufReader::new(child.stdout.as_mut().unwrap()).lines().map(Result::unwrap) {
            if line.is_empty() && !greeting.ends_with(":\n") {
                break;
            }
            greeting += &format!("{line}\n");
        }
        Self { child, greeting }
    }

    fn stop(mut self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Up {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs the `wavry` line in `advice`, as if it were pasted.
pub(crate) fn follow(
    advice: &str,
    home: &Path,
    more: &[&str],
    input: &str,
) -> Result<String, String> {
    let line = advice.lines().find_map(|line| line.strip_prefix("    wavry ")).unwrap();
    run(
        wavry(home)
            .args(line.split(' ').map(|word| word.trim_matches('\'')))
            .arg("--password-stdin")
            .args(more),
        input,
    )
}

async fn stream(laptop: &Path, desk: &Path) {
    let mut listener = Client::open(Home::at(desk)).unwrap().host("desk").await.unwrap();
    let client = Client::open(Home::at(laptop)).unwrap();
    let (near, far) = tokio::try_join!(client.connect("desk"), listener.accept()).unwrap();
    near.send(b"hello").await.unwrap();
    assert_eq!(far.recv().await.unwrap(), "hello");
}

fn edit_login(home: &Path, field: &str, value: Value) {
    let path = home.join("login.json");
    let mut login: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    login[field] = value;
    std::fs::write(path, login.to_string()).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_printed_lines_lead_to_a_stream_and_everything_outlasts_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let [laptop, desk] = ["laptop", "desk"].map(|name| folder.path().join(name));
    // The system hands out no port this low, so it stays free while the master restarts.
    let listen = format!("127.0.0.1:{}", 18_000 + std::process::id() % 10_000);
    let up = Up::start(folder.path(), &listen);
    let advice = follow(&up.greeting, &laptop, &[], PASSWORD).unwrap();
    assert!(
        follow(&advice, &laptop, &[], "wrong password\n")
            .unwrap_err()
            .contains("invalid_credentials")
    );
    let logins = [&laptop, &desk, &laptop].map(|home| {
        serde_json::from_str::<Value>(&follow(&advice, home, &["--json"], PASSWORD).unwrap())
            .unwrap()
    });
    assert!(
        logins[0]["device_id"] == logins[2]["device_id"]
            && logins[0]["device_id"] != logins[1]["device_id"]
    );
    run(wavry(&laptop).args(["device", "approve", logins[1]["device_id"].as_str().unwrap()]), "")
        .unwrap();
    for file in [
        "laptop/trust.json",
        "laptop/device.json",
        "laptop/login.json",
        "data/admin.token",
        "data/relay/identity.json",
    ] {
        assert_eq!(
            folder.path().join(file).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    stream(&laptop, &desk).await;

    up.stop();
    let up = Up::start(folder.path(), &listen);
    assert!(!up.greeting.contains("register"), "{}", up.greeting);
    stream(&laptop, &desk).await;

    let left_open = Client::open(Home::at(&laptop)).unwrap();
    run(wavry(&laptop).arg("logout"), "").unwrap();
    assert!(matches!(left_open.profile().await, Err(Error::NotLoggedIn)));
    assert!(run(wavry(&laptop).arg("logout"), "").unwrap_err().contains("wavry login"));
}

#[tokio::test(flavor = "multi_thread")]
async fn off_loopback_the_master_is_reached_by_its_pin_alone() {
    let folder = tempfile::tempdir().unwrap();
    let up = Up::start(folder.path(), "0.0.0.0:0");
    let host = up.greeting.split("https://").nth(1).unwrap().split("/#pin=").next().unwrap();
    let greeting =
        up.greeting.replace(host, &format!("127.0.0.1:{}", host.rsplit_once(':').unwrap().1));
    let pin = &greeting.split("#pin=").nth(1).unwrap()[..64];
    assert!(
        follow(&greeting.replace(pin, &"0".repeat(64)), folder.path(), &[], PASSWORD)
            .unwrap_err()
            .contains("pin")
    );
    follow(&follow(&greeting, folder.path(), &[], PASSWORD).unwrap(), folder.path(), &[], PASSWORD)
        .unwrap();
    stream(folder.path(), folder.path()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn programs_that_share_a_folder_refresh_its_login_once_between_them() {
    let folder = tempfile::tempdir().unwrap();
    let (home, up) = (folder.path(), Up::start(folder.path(), "127.0.0.1:0"));
    follow(&follow(&up.greeting, home, &[], PASSWORD).unwrap(), home, &[], PASSWORD).unwrap();
    for (field, stale) in
        [("refresh_at", json!("2001-01-01T00:00:00Z")), ("access_token", json!("v4.local.stale"))]
    {
        edit_login(home, field, stale);
        let [one, two] = [(); 2].map(|()| Client::open(Home::at(home)).unwrap());
        tokio::try_join!(one.profile(), one.profile(), two.profile()).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn login_takes_the_second_factor_from_the_next_line() {
    let folder = tempfile::tempdir().unwrap();
    let (home, up) = (folder.path(), Up::start(folder.path(), "127.0.0.1:0"));
    let advice = follow(&up.greeting, home, &[], PASSWORD).unwrap();
    follow(&advice, home, &[], PASSWORD).unwrap();
    let client = Client::open(Home::at(home)).unwrap();
    let post = async |path: &str, body: Value| {
        client.call::<Value>(|link| link.post(path).json(&body)).await.unwrap()
    };
    let setup = post("/v1/auth/totp/setup", json!({"password": PASSWORD.trim()})).await;
    let totp = totp_rs::Totp::from_url(setup["otpauth_url"].as_str().unwrap()).unwrap();
    let code = |ahead: u64| {
        totp.generate(wavry_service::wall_clock().as_millis() as u64 / 1000 + ahead).to_string()
    };
    post("/v1/auth/totp/enable", json!({"code": code(0)})).await;

    assert!(follow(&advice, home, &[], PASSWORD).unwrap_err().contains("second factor"));
    let code = code(30);
    follow(&advice, home, &[], &format!("{PASSWORD}{} {}\n", &code[..3], &code[3..])).unwrap();
}
