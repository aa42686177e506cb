//! Two homes, each behind a NAT, and a one-box install between them.
//!
//! ```text
//! laptop ── router ── internet ── router ── desk
//! ```

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use crate::network::Namespace;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
const WAVRY: &str = env!("CARGO_BIN_EXE_wavry");
/// Neither router has a firewall, which makes punching through harder: a packet that comes too
/// soon takes the port.
pub(crate) const PRESERVING: &str = "masquerade";
pub(crate) const RANDOMISING: &str = "masquerade fully-random";

pub(crate) async fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// The command that `text` says to run.
pub(crate) fn advised(text: &str) -> &str {
    text.lines().find(|line| line.starts_with("    wavry ")).unwrap()
}

/// A program whose output is kept, and shown if the test fails.
pub(crate) struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub(crate) fn start(command: &mut Command, folder: &Path) -> Self {
        let log = folder.join(format!("{}.log", fastrand::u64(..)));
        let file = File::options().create(true).append(true).open(&log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        Self { child: command.spawn().unwrap(), log }
    }

    pub(crate) fn output(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub(crate) async fn says(&self, text: &str) {
        wait_for(text, || self.output().contains(text).then_some(())).await
    }

    pub(crate) fn events(&self, name: &str) -> Vec<Value> {
        let output = self.output();
        let events = output.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.filter(|event| event["event"] == name).collect()
    }

    /// Waits for a status from now on that `holds`.
    pub(crate) async fn status(&self, holds: impl Fn(&Value) -> bool) {
        let seen = self.events("status").len();
        wait_for("a status", || self.events("status")[seen..].iter().find(|it| holds(it)).map(drop))
            .await
    }

    pub(crate) async fn path_becomes(&self, path: &str) {
        self.status(|status| status["path"] == path).await
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.id().unwrap().cast_signed()).unwrap(), signal)
            .unwrap();
    }

    /// Waits for its end, and says whether it succeeded.
    pub(crate) async fn ends(&mut self) -> bool {
        tokio::time::timeout(PATIENCE, self.child.wait()).await.unwrap().unwrap().success()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.output());
        }
    }
}

pub(crate) struct Site {
    pub(crate) machine: Namespace,
    pub(crate) router: Namespace,
    pub(crate) home: PathBuf,
    /// For every program that is started there.
    pub(crate) variables: Vec<(&'static str, &'static str)>,
}

impl Site {
    async fn new(
        internet: &Namespace,
        name: &str,
        [public, private]: [&str; 2],
        nat: &str,
        folder: &Path,
    ) -> Self {
        let router = internet.neighbour(name, public).await;
        let machine = router.neighbour("lan", private).await;
        machine.run(&format!("ip route add default via {private}.1")).await;
        for line in [
            &format!("ip route add default via {public}.1"),
            "sysctl -w net.ipv4.ip_forward=1",
            "nft add table ip nat",
            "nft add chain ip nat out { type nat hook postrouting priority 100 ; }",
            &format!("nft add rule ip nat out oifname {name} {nat}"),
        ] {
            router.run(line).await;
        }
        let home = folder.join(name);
        fs::create_dir(&home).unwrap();
        Self { machine, router, home, variables: Vec::new() }
    }

    /// Starts a line of words, in the device's folder.
    pub(crate) fn start(&self, line: &str) -> Process {
        Process::start(&mut self.command(line), &self.home)
    }

    /// Runs a line of words, which must succeed, and returns what it printed.
    pub(crate) async fn run(&self, line: &str) -> String {
        let mut process = self.start(line);
        assert!(process.ends().await, "{line}");
        process.output()
    }

    /// Waits until something listens on the port, which is given as `u5004` or `t22`.
    pub(crate) async fn listens(&self, port: &str) {
        let (protocol, port) = port.split_at(1);
        let (line, began) = (format!("ss -Hln{protocol} sport = {port}"), Instant::now());
        while self.machine.run(&line).await.is_empty() {
            assert!(began.elapsed() < PATIENCE, "nothing listens on {port}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace().map(|word| word.trim_matches('\''));
        let program = words.next().map(|word| if word == "wavry" { WAVRY } else { word });
        let mut command = self.machine.command(program.unwrap());
        command.args(words).env("WAVRY_HOME", &self.home).current_dir(&self.home);
        command.envs(self.variables.iter().copied());
        command
    }

    /// Runs the `wavry` line in `advice`, with the password.
    pub(crate) async fn follow(&self, advice: &str) -> String {
        let line = advised(advice);
        let mut command = self.command(&format!("{line} --password-stdin"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(b"correct horse\n").await.unwrap();
        let output = child.wait_with_output().await.unwrap();
        assert!(output.status.success(), "{line}");
        String::from_utf8(output.stdout).unwrap()
    }
}

pub(crate) struct World {
    /// What the last command of the setting up printed.
    pub(crate) advice: String,
    pub(crate) up: Process,
    pub(crate) internet: Namespace,
    pub(crate) laptop: Site,
    pub(crate) desk: Site,
    folder: TempDir,
}

impl World {
    /// `nats` are the laptop's and the desk's.
    pub(crate) async fn new(nats: [&str; 2]) -> Self {
        Self::with(nats, "").await
    }

    /// The server has `flags`. If they give it the desk's address it runs there, and the desk's
    /// router forwards its ports from outside alone.
    pub(crate) async fn with(nats: [&str; 2], flags: &str) -> Self {
        let (folder, internet) = (TempDir::new().unwrap(), Namespace::new().await);
        internet.run("sysctl -w net.ipv4.ip_forward=1").await;
        internet.run("ip address add 192.0.2.1/32 dev lo").await;
        let laptop =
            Site::new(&internet, "laptop", ["198.51.100", "10.0.1"], nats[0], folder.path()).await;
        let desk =
            Site::new(&internet, "desk", ["203.0.113", "10.0.2"], nats[1], folder.path()).await;
        let is_at_desk = flags.contains("--listen 10.0.2.2");
        let mut command = if is_at_desk { &desk.machine } else { &internet }.command(WAVRY);
        command
            .args(["up", "--probing", "false", "--log-level", "warn"])
            .args(flags.split_whitespace());
        if is_at_desk {
            desk.router
                .run("nft add chain ip nat in { type nat hook prerouting priority -100 ; }")
                .await;
            desk.router
                .run("nft add rule ip nat in iifname desk th dport 7443-7444 dnat to 10.0.2.2")
                .await;
        } else {
            command.args(["--listen", "192.0.2.1:7443"]);
        }
        let up =
            Process::start(command.arg("--data-dir").arg(folder.path().join("box")), folder.path());
        up.says("--username you\n").await;
        let advice = laptop.follow(&up.output().replace("10.0.2.2", "203.0.113.2")).await;
        laptop.follow(&advice).await;
        let advice = desk.follow(&advice.replace("203.0.113.2", "10.0.2.2")).await;
        let advice = laptop.run(advised(&advice)).await;
        Self { advice, up, internet, laptop, desk, folder }
    }

    /// Starts `wavry connect` on the laptop and `wavry host` on the desk, in that order of result.
    pub(crate) async fn tunnel(&self, connect: &str, host: &str) -> (Process, Process) {
        let host = self.desk.start(&format!("wavry host --json --name desk {host}"));
        host.says("\"hosting\"").await;
        let client = self.laptop.start(&format!("wavry connect desk --json {connect}"));
        client.says("\"connected\"").await;
        (client, host)
    }

    /// Posts to an admin's route, as `wavry admin` words it.
    pub(crate) async fn admin(&self, words: &str) -> String {
        let output = self.up.output();
        let url = output.split("The master is at ").nth(1).unwrap().split(' ').next().unwrap();
        let token = self.folder.path().join("box/admin.token");
        self.laptop
            .run(&format!("wavry admin --master {url} --token-file {} {words}", token.display()))
            .await
    }

    /// Adds a rule that the internet applies to packets at `hook`: input, forward or output.
    pub(crate) async fn filter(&self, hook: &str, rule: &str) {
        for line in [
            "nft add table ip faults",
            &format!("nft add chain ip faults {hook} {{ type filter hook {hook} priority 0 ; }}"),
            &format!("nft add rule ip faults {hook} {rule}"),
        ] {
            self.internet.run(line).await;
        }
    }

    /// How many packets the one rule with a counter has counted.
    pub(crate) async fn counted(&self) -> u64 {
        let rules = self.internet.run("nft list table ip faults").await;
        rules.split("counter packets ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    }
}
