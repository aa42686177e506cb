//! `wavry` built with `--no-default-features`, which leaves the servers out.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::process::Process;
use crate::programs::{dial, echoes, tcp_echo, tcp_echoes, udp_echo, udp_source};
use crate::{noise, soon};

/// No package in the slim build has a name that begins with one of these.
const SERVER_PACKAGES: [&str; 8] = [
    "axum",
    "libsqlite3",
    "mimalloc",
    "prometheus",
    "sqlx",
    "utoipa",
    "wavry-master",
    "wavry-relay",
];

#[test]
fn the_slim_build_depends_on_no_server() {
    let output = Command::new(env!("CARGO"))
        .args(["tree", "--frozen", "--package=wavry", "--no-default-features"])
        .args(["--edges=normal,build", "--prefix=none", "--format={p} {f}"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let tree = String::from_utf8(output.stdout).unwrap();
    assert!(tree.lines().any(|line| line.starts_with("wavry-client ")), "{tree}");
    let is_server = |line: &&str| {
        SERVER_PACKAGES.iter().any(|name| line.starts_with(name))
            || line.starts_with("hyper") && line.contains("server")
    };
    let found: Vec<_> = tree.lines().filter(is_server).collect();
    assert!(found.is_empty(), "put whatever needs these behind the `server` feature: {found:#?}");
}

/// The slim command, with a folder for each of its devices.
struct Slim(TempDir);

impl Slim {
    fn command(&self, device: &str, line: &str) -> Command {
        let program = std::env::var_os("WAVRY_SLIM").expect("WAVRY_SLIM names a program");
        let mut command = Command::new(program);
        command.env_clear().env("WAVRY_HOME", self.0.path().join(device));
        command.current_dir(self.0.path()).args(line.split_whitespace());
        command
    }

    /// Runs a command that must succeed, with the password on its standard input.
    async fn json(&self, device: &str, line: &str) -> Value {
        let password = self.0.path().join("password");
        fs::write(&password, "correct horse\n").unwrap();
        let mut command = tokio::process::Command::from(self.command(device, line));
        command.arg("--json").stdin(Stdio::from(File::open(password).unwrap()));
        let output = soon(command.output()).await.unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }
}

#[tokio::test]
#[ignore = "needs the absolute path of a wavry built with --no-default-features in WAVRY_SLIM"]
async fn the_slim_build_serves_users_and_admins_and_says_what_it_lacks() {
    let slim = Slim(TempDir::new().unwrap());
    let mut up = Command::new(env!("CARGO_BIN_EXE_wavry"));
    up.env_clear().args(["up", "--registration=open", "--data-dir"]);
    up.arg(slim.0.path().join("data"));
    for flag in ["--listen", "--relay-listen", "--metrics-listen", "--relay-metrics-listen"] {
        up.args([flag, "127.0.0.1:0"]);
    }
    let up = Process::start(&mut up);
    let greeting = up.prints("The master is at ").await;
    let master = greeting.split(' ').find(|word| word.starts_with("http")).unwrap();

    let account = format!("--master {master} --email ada@example.com --password-stdin");
    slim.json("desk", &format!("register {account} --username ada")).await;
    slim.json("desk", &format!("login {account}")).await;
    let laptop = slim.json("laptop", &format!("login {account}")).await;
    slim.json("desk", &format!("device approve {}", laptop["device_id"].as_str().unwrap())).await;

    let (udp, tcp) = (udp_echo("127.0.0.1", 0).await, tcp_echo("127.0.0.1", 0).await);
    let line = format!("host --name desk --udp {udp} --tcp {tcp} --json --relay-only");
    let mut host = Process::start(&mut slim.command("desk", &line));
    host.event("hosting").await;
    let line = format!("connect desk --udp 0:{udp} --tcp 0:{tcp} --json --relay-only");
    let mut client = Process::start(&mut slim.command("laptop", &line));
    let [udp, tcp] = client.ports().await;
    echoes(&udp_source(udp).await, &noise(5000)).await;
    tcp_echoes(&mut dial(tcp).await, 100_000).await;
    client.stop(Signal::TERM).await;
    host.stop(Signal::TERM).await;

    let line = format!("admin users list --master {master} --token-file data/admin.token");
    assert_eq!(slim.json("desk", &line).await["items"][0]["username"], "ada");

    for line in ["up --listen 127.0.0.1:0", "up --help", "demo --seconds 1"] {
        let mut refused = Process::start(&mut slim.command("desk", line));
        refused.fails_only_with("needs the `server` feature").await;
    }
}
