//! A machine with names and an environment of its own.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::network::Namespace;
use crate::world::{PATIENCE, Process, World};

const WAVRY: &str = env!("CARGO_BIN_EXE_wavry");
/// The mounts are seen by this program alone.
const SCRIPT: &str = "mount --bind hosts /etc/hosts && mount --bind resolv.conf /etc/resolv.conf \
                      && exec env \"$@\" < password";

pub(crate) struct Device<'a> {
    machine: &'a Namespace,
    home: &'a Path,
}

impl<'a> Device<'a> {
    /// It knows the lines in `hosts`, and asks only a DNS server at `resolver` for more.
    pub(crate) fn new(machine: &'a Namespace, home: &'a Path, hosts: &str, resolver: &str) -> Self {
        fs::create_dir_all(home).unwrap();
        for (name, text) in [
            ("hosts", hosts),
            ("resolv.conf", &format!("nameserver {resolver}\n")),
            ("password", "correct horse\n"),
        ] {
            fs::write(home.join(name), text).unwrap();
        }
        Self { machine, home }
    }

    /// Starts a line of words, which may begin with variables to set.
    pub(crate) fn start(&self, line: &str) -> Process {
        let mut command = self.machine.command("unshare");
        command.args(["--mount", "sh", "-c", SCRIPT, "sh"]);
        command.args(line.split_whitespace().map(|word| match word.starts_with("wavry") {
            true => Path::new(WAVRY).with_file_name(word),
            false => word.into(),
        }));
        Process::start(command.env("WAVRY_HOME", self.home).current_dir(self.home), self.home)
    }

    /// Runs a line, and returns whether it succeeded and what it printed.
    pub(crate) async fn run(&self, line: &str) -> (bool, String) {
        let mut process = self.start(line);
        (process.ends().await, process.output())
    }

    /// Logs in at the master, under the name `host`.
    pub(crate) async fn log_in(&self, variables: &str, world: &World, host: &str) {
        let who = format!("--master {} --email you@example.com", master_url(world, host));
        let (succeeded, said) =
            self.run(&format!("{variables} wavry login {who} --password-stdin")).await;
        assert!(succeeded, "{said}");
    }

    /// Starts a host called `desk`, and waits until it has the name.
    pub(crate) async fn host(&self, variables: &str) -> Process {
        let began = Instant::now();
        let host = self.start(&format!("{variables} wavry host --json --name desk --tcp 5201"));
        host.says("\"hosting\"").await;
        println!("online after {:.2?}", began.elapsed());
        host
    }

    /// The doctor's checks, by name.
    pub(crate) async fn doctor(&self, variables: &str) -> Value {
        let (_, said) = self.run(&format!("{variables} wavry doctor --json")).await;
        let report: Value = serde_json::from_str(said.lines().next().unwrap()).expect(&said);
        let checks = report["checks"].as_array().unwrap().iter();
        checks.map(|check| (check["name"].as_str().unwrap(), check.clone())).collect()
    }
}

/// The URL that `wavry up` printed, with `host` in place of its address.
pub(crate) fn master_url(world: &World, host: &str) -> String {
    let output = world.up.output();
    let url = output.split("The master is at ").nth(1).unwrap().split(' ').next().unwrap();
    url.replace("192.0.2.1", host)
}

/// Waits until what `ss` prints for these arguments `holds`, and returns it.
pub(crate) async fn sockets(
    machine: &Namespace,
    arguments: &str,
    holds: impl Fn(&str) -> bool,
) -> String {
    let began = Instant::now();
    loop {
        let listed = machine.run(&format!("ss -Hn {arguments}")).await;
        if holds(&listed) {
            return listed;
        }
        assert!(began.elapsed() < PATIENCE, "ss {arguments}: {listed}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
