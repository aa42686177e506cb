//! A server in a folder: a master, a relay, and a user's stream from a `laptop` to a `desk`.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::{PATIENCE, read, until};

pub(crate) const MASTER_METRICS: u16 = 29743;
pub(crate) const RELAY_METRICS: u16 = 29744;

pub(crate) struct Server {
    folder: TempDir,
    /// A loopback address of its own, so that its daemons can restart on their ports.
    pub(crate) ip: Ipv4Addr,
    echo: u16,
}

impl Server {
    pub(crate) fn start() -> Self {
        static COUNT: AtomicU8 = AtomicU8::new(1);
        let [.., high, low] = std::process::id().to_be_bytes();
        let ip = Ipv4Addr::new(127, 100 + COUNT.fetch_add(1, Ordering::Relaxed), high, low);
        let server = Self { folder: TempDir::new().unwrap(), ip, echo: echo() };
        server.sh("mkdir -p etc/wavry/secrets/master var/backups var/run");
        let settings = format!(
            "data_dir = \"var/lib/wavry-master\"\nlisten = \"{ip}:27443\"\n\
             metrics_listen = \"{ip}:{MASTER_METRICS}\"\nregistration = \"open\"\n\
             probing = false\nauth_per_minute = 1000\nleases_per_minute = 1000\n"
        );
        server.write("etc/wavry/master.toml", &settings);
        server.sh("systemctl start wavry-master");
        server.add_relay("relay", 0);
        server.register("ada");
        server.sh("log_in desk; approve laptop");
        server.open_tunnel();
        server
    }

    pub(crate) fn add_relay(&self, name: &str, number: u16) {
        let (ip, port, metrics) = (self.ip, 27444 + number, RELAY_METRICS + number);
        self.sh(&format!("add_relay {name} {ip}:{port} {ip}:{metrics}"));
        self.wait_for_link(number);
    }

    pub(crate) fn wait_for_link(&self, number: u16) {
        let linked = || self.metric(RELAY_METRICS + number, "wavry_relay_master_connected") == 1.0;
        until("the relay is linked", linked);
    }

    pub(crate) fn register(&self, name: &str) {
        let who = format!("--email {name}@example.com --username {name} --password-stdin");
        self.sh(&format!("echo 'correct horse' | on {name} register {who}"));
    }

    /// Starts both ends afresh.
    pub(crate) fn open_tunnel(&self) {
        let port = self.echo;
        self.sh(&format!(
            "stop connect; stop host
             WAVRY_HOME=desk start host wavry host --name desk --json --relay-only --udp {port}
             until grep -qs hosting host.out; do running host; sleep 0.1; done
             WAVRY_HOME=laptop start connect wavry connect desk --json --udp 0:{port}
             until grep -qs connected connect.out; do running connect; sleep 0.1; done"
        ));
        self.wait_for_stream();
    }

    /// Whether a datagram goes to the desk and back.
    pub(crate) fn streams(&self) -> bool {
        let events = fs::read_to_string(self.folder.path().join("connect.out")).unwrap();
        let event = events.lines().find(|line| line.contains("listening")).unwrap();
        let port = serde_json::from_str::<Value>(event).unwrap()["local"].as_u64().unwrap();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        socket.send_to(b"frame", ("127.0.0.1", port as u16)).unwrap();
        socket.recv(&mut [0; 16]).is_ok()
    }

    #[track_caller]
    pub(crate) fn wait_for_stream(&self) {
        until("the stream flows", || self.streams());
    }

    pub(crate) fn metric(&self, port: u16, series: &str) -> f64 {
        let text = self.sh(&format!("curl -fsS {}:{port}/metrics", self.ip));
        wavry_service::monitor::sample(&text, series).unwrap()
    }

    pub(crate) fn write(&self, path: &str, text: &str) {
        fs::write(self.folder.path().join(path), text).unwrap();
    }

    /// Pastes the commands under `heading` into a shell, after `inputs`.
    #[track_caller]
    pub(crate) fn follow(&self, heading: &str, inputs: &str) -> String {
        self.sh(&format!("{inputs}\n{}", self.commands(heading)))
    }

    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        match self.try_sh(script) {
            Ok(output) => output,
            Err(error) => panic!("{script}\n{error}"),
        }
    }

    /// Standard output if every command succeeds, and otherwise standard error.
    pub(crate) fn try_sh(&self, script: &str) -> Result<String, String> {
        let programs = Path::new(env!("CARGO_BIN_EXE_wavry")).parent().unwrap();
        let built = ["wavry-master", "wavry-relay"].map(|name| programs.join(name).exists());
        assert_eq!(built, [true; 2], "run `cargo build` first");
        let script = [include_str!("init.sh"), &self.commands("Before you start"), script];
        let output = Command::new("timeout")
            .args(["--foreground", &PATIENCE.as_secs().to_string()])
            .args(["bash", "--norc", "-c", &script.join("\n")])
            .env_clear()
            .env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()))
            .env("WAVRY_MASTER", format!("http://{}:27443", self.ip))
            .env("HOME", self.folder.path())
            .current_dir(self.folder.path())
            .stdin(Stdio::null())
            .output()
            .unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// The runbooks' code between `heading` and the next, moved to this folder and address.
    fn commands(&self, heading: &str) -> String {
        let page = read("docs/operate/runbooks.md");
        let section = page.split_once(&format!("# {heading}\n")).expect(heading).1;
        let blocks = section.split("\n##").next().unwrap().split("```sh\n").skip(1);
        let code: String = blocks.map(|block| block.split("```").next().unwrap()).collect();
        assert!(!code.is_empty(), "{heading} has no commands");
        let here = self.folder.path().display();
        code.replace("/var/", &format!("{here}/var/")).replace("/etc/", &format!("{here}/etc/"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.try_sh("for pid in *.pid; do stop \"${pid%.pid}\" KILL; done");
        if std::thread::panicking() {
            eprintln!("{}", self.try_sh("tail -n 15 ./*.log").unwrap_or_default());
        }
    }
}

fn echo() -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    std::thread::spawn(move || {
        let mut buffer = [0; 16];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let _ = socket.send_to(&buffer[..len], from);
        }
    });
    port
}
