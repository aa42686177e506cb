//! A master in this process, the relay's binary enrolled with it, and two logged-in devices.

use std::net::SocketAddr;
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;
use tokio::time::timeout;
use wavry_client::{Client, Connection, Credentials, Device, Listener, Options};
use wavry_link::{Link, Request};
use wavry_master::{Master, Settings};
use wavry_protocol::Jti;
use wavry_service::files;

use crate::process::{PATIENCE, RelayProcess, lasting_address};

pub(crate) struct Deployment {
    pub(crate) master: Option<Master>,
    pub(crate) settings: Settings,
    pub(crate) relay: RelayProcess,
    pub(crate) relay_address: SocketAddr,
    pub(crate) client: Client,
    pub(crate) host: Client,
    pub(crate) listener: Listener,
    _folder: TempDir,
}

impl Deployment {
    pub(crate) async fn start() -> Self {
        Self::prepare(|_| {}).await.with_relay("")
    }

    /// Everything but the relay.
    pub(crate) async fn prepare(change: impl FnOnce(&mut Settings)) -> Self {
        let (folder, mut settings) = (tempfile::tempdir().unwrap(), Settings::default());
        (settings.data_dir, settings.listen) = (Some(folder.path().into()), lasting_address());
        settings.metrics_listen.set_port(0);
        // These tests count the relay's sessions and packets.
        settings.evidence.probing = false;
        change(&mut settings);
        let master = Master::start(settings.clone()).await.unwrap();
        let (url, credentials) =
            (master.local_url(), Credentials::new("user@example.com", "a long password"));
        Client::register(&url, &credentials, "username", Some(master.invite().await.unwrap()))
            .await
            .unwrap();
        let client = Client::login(&url, &credentials, Device::generate("laptop")).await.unwrap();
        let host = Client::login(&url, &credentials, Device::generate("tower")).await.unwrap();
        let client = client.with_options(Options::relay_only());
        client.approve_device(host.device().id()).await.unwrap();
        let listener = host.host("workstation").await.unwrap();
        let relay = RelayProcess::prepare("");
        relay.write("token", &format!("{}\r\n", master.enroll_token().await.unwrap().expose()));
        Self {
            master: Some(master),
            settings,
            relay,
            relay_address: lasting_address(),
            client,
            host,
            listener,
            _folder: folder,
        }
    }

    pub(crate) fn configure_relay(&self, more: &str) {
        let (master, listen) = (self.settings.listen, self.relay_address);
        self.relay.write("relay.toml", &format!("master = 'http://{master}'\nenroll_token_file = 'token'\nlisten = '{listen}'\n{more}"));
    }

    pub(crate) fn with_relay(mut self, more: &str) -> Self {
        self.configure_relay(more);
        self.relay.start();
        self.relay.metric_becomes("master_connected", 1.0);
        self
    }

    pub(crate) async fn stop_master(&mut self) {
        self.master.take().unwrap().shutdown().await;
    }

    pub(crate) async fn start_master(&mut self) {
        self.master = Some(Master::start(self.settings.clone()).await.unwrap());
    }

    /// The client's end, then the host's.
    pub(crate) async fn connect(&mut self) -> (Connection, Connection) {
        tokio::try_join!(self.client.connect("workstation"), self.listener.accept()).unwrap()
    }

    /// Connects once the host is back.
    pub(crate) async fn reconnect(&mut self) {
        let reconnect = async {
            while self.client.connect("workstation").await.is_err() {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        };
        soon(async { tokio::join!(reconnect, self.listener.accept()) }).await.1.unwrap();
    }

    pub(crate) async fn revoke(&self, jti: Jti) {
        self.admin(&format!("leases/{jti}/revoke"), Value::Null).await;
    }

    /// Posts to one of the admin's routes.
    pub(crate) async fn admin(&self, route: &str, body: Value) -> Value {
        self.as_admin(|link| link.post(&format!("/v1/admin/{route}")).json(&body)).await
    }

    /// What peers' reports have made of the relay's score.
    pub(crate) async fn feedback_score(&self) -> f64 {
        let path = format!("/v1/admin/relays/{}", self.relay.identity().relay_id());
        self.as_admin(|link| link.get(&path)).await["score_parts"]["feedback"].as_f64().unwrap()
    }

    async fn as_admin(&self, request: impl FnOnce(&Link) -> Request) -> Value {
        let token =
            files::read_secret(&self.settings.data_dir.as_ref().unwrap().join("admin.token"))
                .unwrap();
        let link = Link::new(self.master.as_ref().unwrap().local_url()).unwrap();
        request(&link).bearer(&token).send().await.unwrap()
    }
}

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.unwrap()
}

/// Sends until something that was sent from now on arrives.
pub(crate) async fn get_through(from: &Connection, to: &Connection) {
    let mark = fastrand::u128(..).to_be_bytes();
    let send = async {
        loop {
            from.send(&mark).await.unwrap();
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        () = send => {}
        () = soon(async { while to.recv().await.unwrap() != mark[..] {} }) => {}
    }
}
