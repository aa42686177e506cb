//! One `wavry-master` process.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use serde_json::Value;
use tempfile::NamedTempFile;
use wavry_client::{Client, Credentials};
use wavry_link::Link;
use wavry_protocol::Secret;
use wavry_service::files::read_secret;

use crate::{eventually, lasting_address};

pub(crate) struct Replica {
    pub(crate) address: SocketAddr,
    command: Command,
    child: Option<Child>,
    folder: PathBuf,
    log: NamedTempFile,
}

impl Replica {
    /// Its metrics are at the next port.
    pub(crate) fn spawn(port: u16, folder: &Path, flags: &[&str]) -> Self {
        let (address, log) = (lasting_address(port), NamedTempFile::new().unwrap());
        let mut command = Command::new(env!("CARGO_BIN_EXE_wavry-master"));
        command.env_clear().arg(format!("--listen={address}")).args(flags);
        command.arg(format!("--metrics-listen={}", lasting_address(port + 1)));
        command.args(["--registration=open", "--probing=false", "--auth-per-minute=10000"]);
        command.args(["--renewals-per-minute=1000", "--data-dir"]).arg(folder);
        command.stderr(log.reopen().unwrap());
        let mut replica = Self { address, command, child: None, folder: folder.into(), log };
        replica.start();
        replica
    }

    pub(crate) fn start(&mut self) {
        self.kill();
        self.child = Some(self.command.spawn().unwrap());
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            child.wait().unwrap();
        }
    }

    /// Waits until it does, and gives its root key.
    pub(crate) async fn serves(&self) -> Value {
        let keys =
            async || link(self.address).get("/.well-known/wavry-keys.json").send().await.ok();
        eventually::<Value>("a master", keys).await["root_key"].take()
    }

    /// Waits for it to fail, and gives its last line.
    pub(crate) async fn failure(&mut self) -> String {
        let child = self.child.as_mut().unwrap();
        assert!(
            !eventually("the master's end", async || child.try_wait().unwrap()).await.success()
        );
        self.log().lines().last().unwrap().to_owned()
    }

    pub(crate) async fn is_ready(&self) -> bool {
        let ready = link(lasting_address(self.address.port() + 1)).get("/readyz");
        // Its answer is not JSON, so only a refusal has a status.
        ready.send::<()>().await.unwrap_err().status().is_none()
    }

    /// The error is the refusal's code.
    pub(crate) async fn register(&self, name: &str) -> Result<(), String> {
        let made = Client::register(link(self.address).url(), &credentials(name), name, None).await;
        made.map(drop).map_err(|error| error.code().map_or(error.to_string(), Into::into))
    }

    pub(crate) fn admin_token(&self) -> Option<Secret> {
        read_secret(&self.folder.join("admin.token")).ok()
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}

pub(crate) fn link(address: SocketAddr) -> Link {
    Link::new(format!("http://{address}").parse().unwrap()).unwrap()
}

pub(crate) fn credentials(name: &str) -> Credentials {
    Credentials::new(&format!("{name}@example.com"), "correct horse")
}
