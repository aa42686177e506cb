//! `wavry up` with its default timers and a pinned certificate, and one user, on a `desk`.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rcgen::PublicKeyData;
use serde_json::Value;
use sha2::Digest;
use tempfile::TempDir;
use wavry_client::{Client, Credentials, Home, Link, MasterUrl};

use crate::program::{Program, command};

pub(crate) const PASSWORD: &str = "correct horse";

pub(crate) struct Site {
    pub(crate) up: Program,
    pub(crate) url: MasterUrl,
    folder: TempDir,
}

/// `wavry up` on free ports of loopback.
pub(crate) fn up(data: &Path) -> Command {
    let mut up = command("wavry");
    up.args(["up", "--data-dir"]).arg(data);
    for flag in ["--listen", "--metrics-listen", "--relay-listen", "--relay-metrics-listen"] {
        up.args([flag, "127.0.0.1:0"]);
    }
    up
}

pub(crate) async fn url_of(up: &Program) -> MasterUrl {
    let line = up.says("The master is at").await;
    line.split(' ').find(|word| word.starts_with("http")).unwrap().parse().unwrap()
}

pub(crate) fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

impl Site {
    pub(crate) async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        fs::write(folder.path().join("tls.crt"), made.cert.pem()).unwrap();
        fs::write(folder.path().join("tls.key"), made.signing_key.serialize_pem()).unwrap();
        let (up, url) = serve(folder.path(), "data").await;
        let site = Self { up, url, folder };
        site.user("ada", "desk").await;
        site
    }

    /// Another `wavry up`, with the same certificate.
    pub(crate) async fn serve(&self, data: &str) -> (Program, MasterUrl) {
        serve(self.folder.path(), data).await
    }

    pub(crate) async fn user(&self, name: &str, device: &str) -> Client {
        let credentials = Credentials::new(&format!("{name}@example.com"), PASSWORD);
        Client::register(&self.url, &credentials, name, None).await.unwrap();
        let home = Home::at(self.path(device));
        Client::login_and_save(&self.url, &credentials, home, device).await.unwrap()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn client(&self, device: &str) -> Client {
        Client::open(Home::at(self.path(device))).unwrap()
    }

    fn command(&self, device: &str, line: &str) -> Command {
        let mut command = command("wavry");
        command.env("WAVRY_HOME", self.path(device)).args(line.split(' '));
        command
    }

    pub(crate) fn run(&self, device: &str, line: &str) -> Program {
        Program::start(&mut self.command(device, line))
    }

    /// `wavry login`, which must succeed.
    pub(crate) async fn log_in_with_password(&self, device: &str, flags: &str) -> String {
        self.try_password(device, flags, PASSWORD).ends(true).await
    }

    pub(crate) fn try_password(&self, device: &str, flags: &str, password: &str) -> Program {
        let mut command = self.command(device, &format!("login --password-stdin {flags}"));
        let mut login = Program::start(command.stdin(Stdio::piped()));
        writeln!(login.child.stdin.take().unwrap(), "{password}").unwrap();
        login
    }

    pub(crate) async fn host(&self, device: &str, name: &str) -> Program {
        let host = self.run(device, &format!("host --name {name} --udp 9"));
        host.says("Offering").await;
        host
    }

    pub(crate) fn read(&self, file: &str) -> Value {
        serde_json::from_slice(&fs::read(self.path(file)).unwrap()).unwrap()
    }

    /// Makes the saved tokens due, as an hour would.
    pub(crate) fn age(&self, device: &str) {
        let file = format!("{device}/login.json");
        let mut login = self.read(&file);
        login["refresh_at"] = "2000-01-01T00:00:00Z".into();
        fs::write(self.path(&file), login.to_string()).unwrap();
    }

    /// Uses the saved refresh token and throws the answer away, then uses it again, which ends the
    /// login.
    pub(crate) async fn lose_a_refresh(&self, device: &str) {
        let token = self.read(&format!("{device}/login.json"))["refresh_token"].take();
        let (link, body) =
            (Link::new(self.url.clone()).unwrap(), serde_json::json!({ "refresh_token": token }));
        let refresh = async || link.post("/v1/auth/refresh").json(&body).send::<Value>().await;
        refresh().await.unwrap();
        refresh().await.unwrap_err();
    }

    pub(crate) async fn audit(&self, event: &str) -> Vec<Value> {
        let token = fs::read_to_string(self.path("data/admin.token")).unwrap();
        let request =
            Link::new(self.url.clone()).unwrap().get(&format!("/v1/admin/audit?event={event}"));
        let list: Value = request.bearer(&token.trim().into()).send().await.unwrap();
        list["items"].as_array().unwrap().clone()
    }
}

async fn serve(folder: &Path, data: &str) -> (Program, MasterUrl) {
    let flags = "--registration open --api-per-minute 100000 --signed-per-minute 100000 \
                 --tls-cert tls.crt --tls-key tls.key"
        .split(' ');
    let up = Program::start(up(&folder.join(data)).current_dir(folder).args(flags));
    let base = url_of(&up).await.to_string().split('#').next().unwrap().to_owned();
    (up, format!("{base}#pin={}", pin_of(folder)).parse().unwrap())
}

fn pin_of(folder: &Path) -> String {
    let key = rcgen::KeyPair::from_pem(&fs::read_to_string(folder.join("tls.key")).unwrap());
    hex::encode(sha2::Sha256::digest(key.unwrap().subject_public_key_info()))
}
