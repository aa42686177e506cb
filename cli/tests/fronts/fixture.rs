//! A folder and a loopback address of a test's own, and the programs that run there.

use std::fs;
use std::io::Write;
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};

use tempfile::TempDir;

use crate::process::Process;
use crate::until;

pub(crate) const MASTER: u16 = 17443;
pub(crate) const RELAY_METRICS: u16 = 19744;
pub(crate) const PASSWORD: &str = "correct horse";

pub(crate) struct Fixture {
    pub(crate) folder: TempDir,
    pub(crate) ip: Ipv4Addr,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        static COUNT: AtomicU8 = AtomicU8::new(0);
        let [.., high, low] = std::process::id().to_be_bytes();
        let ip = Ipv4Addr::new(127, 60 + COUNT.fetch_add(1, Ordering::Relaxed), high, low);
        Self { folder: TempDir::new().unwrap(), ip }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Wavry's programs take `public.pem` for all the authorities that the machine trusts.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let program = words.next().unwrap();
        let mut command = Command::new(match program.starts_with("wavry") {
            true => Path::new(env!("CARGO_BIN_EXE_wavry")).with_file_name(program),
            false => program.into(),
        });
        command.args(words).current_dir(&self.folder).env_clear();
        command.env("PATH", "/usr/bin:/usr/sbin").env("SSL_CERT_FILE", self.path("public.pem"));
        command
    }

    pub(crate) fn start(&self, line: &str) -> Process {
        Process::start(&mut self.command(line))
    }

    /// `wavry` on the device of that name.
    pub(crate) fn on(&self, device: &str, line: &str) -> Command {
        let mut command = self.command(&format!("wavry {line}"));
        command.env("WAVRY_HOME", self.path(device));
        command
    }

    /// Starts `wavry up`, and returns it with the URL that it prints.
    pub(crate) async fn up(&self, flags: &str) -> (Process, String) {
        let ip = self.ip;
        let up = self.start(&format!(
            "wavry up --data-dir data --listen {ip}:{MASTER} --metrics-listen {ip}:0 \
             --relay-listen {ip}:0 --relay-metrics-listen {ip}:{RELAY_METRICS} \
             --registration open --auth-per-minute 1000 {flags}"
        ));
        let url = up.prints("The master is at").await.split(' ').nth(4).unwrap().to_owned();
        (up, url)
    }

    /// Makes an account, and logs in a device of the same name.
    pub(crate) fn register(&self, url: &str, name: &str) {
        let who = format!("--master {url} --email {name}@example.com --password-stdin");
        run(&mut self.on(name, &format!("register {who} --username {name}"))).unwrap();
        run(&mut self.on(name, &format!("login {who}"))).unwrap();
    }

    /// Has `device` open a session with a host of its own.
    pub(crate) async fn session(&self, device: &str) {
        let mut host = Process::start(&mut self.on(device, "host --name desk --json --udp 9"));
        host.event("hosting").await;
        let connect = "connect desk --json --relay-only --udp 0:9";
        Process::start(&mut self.on(device, connect)).event("connected").await;
    }

    pub(crate) async fn wait_for(&self, port: u16) {
        until(async || TcpStream::connect((self.ip, port)).is_ok()).await;
    }

    /// Writes `NAME.pem` and `NAME.key` for this address, with OpenSSL's usual extensions. `key` is
    /// a curve or `rsa`. With no `issuer` it is self-signed, and may be an authority.
    pub(crate) fn certify(&self, name: &str, key: &str, issuer: Option<&str>) {
        let key = match key {
            "rsa" => "rsa:2048".to_owned(),
            curve => format!("ec -pkeyopt ec_paramgen_curve:{curve}"),
        };
        let issuer = issuer.map_or(String::new(), |it| {
            format!("-CA {it}.pem -CAkey {it}.key -addext basicConstraints=CA:FALSE")
        });
        let line = format!(
            "openssl req -x509 -noenc -newkey {key} -subj /CN={name} {issuer} \
             -addext subjectAltName=IP:{} -out {name}.pem -keyout {name}.key",
            self.ip
        );
        run(&mut self.command(&line)).unwrap();
    }
}

/// All that it printed, whether it succeeds or fails. It may read the password.
pub(crate) fn run(command: &mut Command) -> Result<String, String> {
    let command = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // It may have ended without reading.
    let _ = writeln!(child.stdin.take().unwrap(), "{PASSWORD}");
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}
