//! Network namespaces with no name and no way out. Each ends with its last process.

use std::ffi::OsStr;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

/// Held by a process that ends when its input closes, so even a killed test leaves none behind.
pub(crate) struct Namespace(Child);

impl Namespace {
    pub(crate) async fn new() -> Self {
        let mut holder = Command::new("unshare")
            .args(["--net", "sh", "-c", "echo made; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        // Until it speaks, the process may still be in the machine's own namespace.
        let said = BufReader::new(holder.stdout.as_mut().unwrap()).lines().next_line().await;
        assert_eq!(said.unwrap().as_deref(), Some("made"), "cannot make a network namespace");
        let namespace = Self(holder);
        namespace.run("ip link set lo up").await;
        namespace
    }

    /// The program is killed if the test is.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").kill_on_drop(true);
        command.arg(format!("--net={}", self.path()));
        command.args(["setpriv", "--pdeathsig", "KILL"]).arg(program);
        command
    }

    /// Runs a line of words, and returns what it printed.
    pub(crate) async fn run(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        let output = self.command(words.next().unwrap()).args(words).output().await.unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Makes a namespace at `subnet`.2, joined by a cable to this one at `subnet`.1.
    pub(crate) async fn neighbour(&self, cable: &str, subnet: &str) -> Self {
        let other = Self::new().await;
        self.run(&format!("ip link add {cable} type veth peer name {cable} netns {}", other.pid()))
            .await;
        for (side, host) in [(self, 1), (&other, 2)] {
            side.run(&format!("ip address add {subnet}.{host}/24 dev {cable}")).await;
            side.run(&format!("ip link set {cable} up")).await;
        }
        other
    }

    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.pid())
    }

    fn pid(&self) -> u32 {
        self.0.id().unwrap()
    }
}
