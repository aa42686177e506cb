//! A master and a relay, and one user who is logged in on a `desk` and a `laptop`.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use wavry_client::{Client, Connection, Credentials, Home, MasterUrl};
use wavry_link::Link;
use wavry_master::{Master, Registration, Settings};
use wavry_protocol::UserId;
use wavry_relay::Relay;
use wavry_service::files;

use crate::process::Process;
use crate::soon;

pub(crate) struct Site {
    up: Option<(Master, Relay)>,
    folder: TempDir,
    settings: Settings,
    url: MasterUrl,
    pub(crate) user: UserId,
}

impl Site {
    pub(crate) async fn start() -> Self {
        Self::with(|_| {}).await
    }

    /// The relay listens on the master's port number.
    pub(crate) async fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings {
            data_dir: Some(folder.path().join("data")),
            listen: ([127, 0, 0, 1], 0).into(),
            metrics_listen: ([127, 0, 0, 1], 0).into(),
            registration: Registration::Open,
            ..Settings::default()
        };
        (settings.evidence.probing, settings.limits.leases_per_minute) = (false, 1000);
        change(&mut settings);
        let up = up(&folder, &settings).await;
        let url = up.0.local_url();
        let credentials = Credentials::new("ada@example.com", "correct horse");
        let user = Client::register(&url, &credentials, "ada", None).await.unwrap();
        let mut first = None;
        for device in ["desk", "laptop"] {
            let home = Home::at(folder.path().join(device));
            let client = Client::login_and_save(&url, &credentials, home, device).await.unwrap();
            let id = client.device().id();
            first.get_or_insert(client).approve_device(id).await.unwrap();
        }
        Self { up: Some(up), folder, settings, url, user }
    }

    /// Logs in another user, on a device of that name.
    pub(crate) async fn guest(&self, name: &str) {
        let credentials = Credentials::new(&format!("{name}@example.com"), "correct horse");
        Client::register(&self.url, &credentials, name, None).await.unwrap();
        self.log_in(name, name).await;
    }

    pub(crate) async fn log_in(&self, user: &str, device: &str) -> Client {
        let credentials = Credentials::new(&format!("{user}@example.com"), "correct horse");
        Client::login_and_save(&self.url, &credentials, self.home(device), device).await.unwrap()
    }

    pub(crate) fn home(&self, device: &str) -> Home {
        Home::at(self.folder.path().join(device))
    }

    pub(crate) async fn stop(&mut self) {
        let (master, relay) = self.up.take().unwrap();
        master.shutdown().await;
        relay.stop().await;
    }

    pub(crate) async fn restart(&mut self) {
        self.up = Some(up(&self.folder, &self.settings).await);
    }

    pub(crate) fn command(&self, device: &str, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_wavry"));
        command.env_clear().env("WAVRY_HOME", self.folder.path().join(device));
        command.args(line.split_whitespace());
        command
    }

    pub(crate) fn run(&self, device: &str, line: &str) -> Process {
        Process::start(&mut self.command(device, line))
    }

    /// Returns once the desk is hosting.
    pub(crate) async fn host(&self, flags: &str) -> Process {
        let mut host = self.run("desk", &format!("host --name desk --json {flags}"));
        assert_eq!(host.event("hosting").await["name"], "desk");
        host
    }

    pub(crate) fn connect(&self, flags: &str) -> Process {
        self.run("laptop", &format!("connect desk --json {flags}"))
    }

    /// Leads a free local port to `port`. Returns it, then the host and the client.
    pub(crate) async fn tunnel(&self, protocol: &str, port: u16) -> (u16, Process, Process) {
        let host = self.host(&format!("--{protocol} {port}")).await;
        let mut client = self.connect(&format!("--{protocol} 0:{port}"));
        let [local] = client.ports().await;
        (local, host, client)
    }

    pub(crate) fn client(&self, device: &str) -> Client {
        Client::open(self.home(device)).unwrap()
    }

    /// A session through the library: the client's end, then the host's.
    pub(crate) async fn session(&self) -> (Connection, Connection) {
        let mut listener = self.client("desk").host("desk").await.unwrap();
        let client = self.client("laptop");
        tokio::try_join!(client.connect("desk"), listener.accept()).unwrap()
    }

    pub(crate) async fn admin(&self, route: &str, body: Value) {
        let token = files::read_secret(&self.folder.path().join("data/admin.token"));
        let request = Link::new(self.url.clone()).unwrap().post(&format!("/v1/admin/{route}"));
        request.bearer(&token.unwrap()).json(&body).send::<Value>().await.unwrap();
    }
}

async fn up(folder: &TempDir, settings: &Settings) -> (Master, Relay) {
    let master = Master::start(settings.clone()).await.unwrap();
    let token = folder.path().join("enroll.token");
    files::write_private(&token, master.enroll_token().await.unwrap().expose().as_bytes()).unwrap();
    let mut relay = wavry_relay::Settings::default();
    (relay.listen, relay.metrics_listen) = (vec![settings.listen], settings.metrics_listen);
    (relay.data_dir, relay.enroll_token_file) = (Some(folder.path().join("relay")), Some(token));
    relay.master = Some(master.local_url());
    let relay = Relay::start(relay).await.unwrap();
    soon(relay.registered()).await;
    (master, relay)
}
