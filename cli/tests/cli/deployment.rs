//! A master and relays in this process, and users who have only the command.

use serde_json::Value;
use tempfile::TempDir;
use wavry_client::{Client, Home};
use wavry_link::Link;
use wavry_master::{Clock, Master, Registration, Settings};
use wavry_relay::Relay;
use wavry_service::files;

use crate::{run, wavry};

pub(crate) struct Deployment {
    pub(crate) master: Master,
    pub(crate) folder: TempDir,
}

impl Deployment {
    pub(crate) async fn start(clock: Clock, change: impl FnOnce(&mut Settings)) -> Self {
        let (folder, any_port) = (TempDir::new().unwrap(), ([127, 0, 0, 1], 0).into());
        let mut settings = Settings {
            data_dir: Some(folder.path().join("master")),
            listen: any_port,
            metrics_listen: any_port,
            registration: Registration::Open,
            ..Settings::default()
        };
        settings.evidence.probing = false;
        change(&mut settings);
        Self { master: Master::start_with_clock(settings, clock).await.unwrap(), folder }
    }

    /// An enrolled relay, which peers are told to reach at `advertise` if that is given.
    pub(crate) async fn relay(&self, name: &str, advertise: Option<String>) -> Relay {
        let (data, any_port) = (self.folder.path().join(name), ([127, 0, 0, 1], 0).into());
        let (token, token_file) = (self.master.enroll_token().await, data.with_extension("token"));
        files::write_private(&token_file, token.unwrap().expose().as_bytes()).unwrap();
        let mut settings = wavry_relay::Settings::default();
        (settings.listen, settings.metrics_listen) = (vec![any_port], any_port);
        (settings.data_dir, settings.enroll_token_file) = (Some(data), Some(token_file));
        settings.master = Some(self.master.local_url());
        settings.advertise.extend(advertise);
        let relay = Relay::start(settings).await.unwrap();
        relay.registered().await;
        relay
    }

    /// Registers `name`, and logs a device in.
    pub(crate) fn user(&self, name: &str) -> Client {
        let url = self.master.local_url();
        let who = format!("--master {url} --email {name}@example.com --password-stdin");
        for line in [format!("register {who} --username {name}"), format!("login {who}")] {
            run(self.command(name).args(line.split(' ')), "correct horse\n").unwrap();
        }
        Client::open(Home::at(self.folder.path().join(name))).unwrap()
    }

    pub(crate) fn command(&self, user: &str) -> std::process::Command {
        wavry(&self.folder.path().join(user))
    }

    pub(crate) fn run(&self, user: &str, line: &str) -> Result<String, String> {
        run(self.command(user).args(line.split(' ')), "")
    }

    pub(crate) async fn admin(&self, route: &str, body: Value) {
        let token = files::read_secret(&self.folder.path().join("master/admin.token")).unwrap();
        let request =
            Link::new(self.master.local_url()).unwrap().post(&format!("/v1/admin/{route}"));
        request.bearer(&token).json(&body).send::<Value>().await.unwrap();
    }
}
