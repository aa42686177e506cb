//! A relay, and a stream through it.

use serde_json::Value;
use tempfile::TempDir;
use wavry_client::{Client, Connection, Device, Listener, Options};
use wavry_link::Link;
use wavry_protocol::Secret;
use wavry_relay::Relay;

use crate::eventually;
use crate::replica::credentials;

pub(crate) struct Streaming {
    pub(crate) relay: Relay,
    client: Client,
    near: Connection,
    far: Connection,
    _listener: Listener,
    _folder: TempDir,
}

impl Streaming {
    /// The host reaches the master by the first link; the client and the relay by the second.
    pub(crate) async fn start([one, two]: [&Link; 2], admin: &Secret) -> Self {
        let (folder, mut settings) = (TempDir::new().unwrap(), wavry_relay::Settings::default());
        let token: Value = one.post("/v1/admin/enrollments").bearer(admin).send().await.unwrap();
        let token_file = settings.enroll_token_file.insert(folder.path().join("token"));
        std::fs::write(token_file, token["enroll_token"].as_str().unwrap()).unwrap();
        (settings.data_dir, settings.master) =
            (Some(folder.path().into()), Some(two.url().clone()));
        settings.listen = vec![([127, 0, 0, 1], 0).into()];
        settings.metrics_listen.set_port(0);
        let relay = Relay::start(settings).await.unwrap();
        relay.registered().await;

        let ada = credentials("ada");
        Client::register(one.url(), &ada, "ada", None).await.unwrap();
        let host = Client::login(one.url(), &ada, Device::generate("desk")).await.unwrap();
        let client = Client::login(two.url(), &ada, Device::generate("laptop")).await.unwrap();
        let client = client.with_options(Options::relay_only());
        host.approve_device(client.device().id()).await.unwrap();
        let mut listener = host.host("desk").await.unwrap();
        let (near, far) = tokio::try_join!(client.connect("desk"), listener.accept()).unwrap();
        Self { relay, client, near, far, _listener: listener, _folder: folder }
    }

    pub(crate) async fn carries_a_frame(&self) {
        self.near.send(b"frame").await.unwrap();
        assert_eq!(eventually("a frame", async || self.far.recv().await.ok()).await, "frame");
    }

    /// Renews until a new lease has been pushed to both ends, and checks that nothing is lost.
    pub(crate) async fn renewals_go_on(&self) {
        let renewals = || [&self.near, &self.far].map(|end| end.stats().renewals);
        let (before, mut jti) = (renewals(), self.near.jti());
        eventually("a renewal at both ends", async || {
            self.carries_a_frame().await;
            let renewed = renewals().iter().zip(before).all(|(&now, before)| now > before);
            jti = self.client.renew_lease(jti).await.map_or(jti, |grant| grant.jti);
            renewed.then_some(())
        })
        .await;
    }

    pub(crate) async fn revoke(&self, master: &Link, admin: &Secret) {
        let request = master.post(&format!("/v1/admin/leases/{}/revoke", self.near.jti()));
        request.bearer(admin).send::<()>().await.unwrap();
    }

    pub(crate) async fn ends(&self) {
        eventually("the stream's end", async || self.far.send(b"frame").await.err()).await;
    }
}
