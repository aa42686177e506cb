//! Two `wavry-master` processes on a PostgreSQL server of the test's own, behind load balancers,
//! with a real relay and real clients. The test kills each master, and the database.
#![cfg(test)]

mod balancer;
mod postgres;

use std::net::SocketAddr;
use std::process::{Child, Command};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;
use wavry_client::{Client, Connection, Credentials, Device};
use wavry_link::Link;
use wavry_service::files::read_secret;

use crate::balancer::balance;
use crate::postgres::Postgres;

/// An address that stays free while its server restarts.
fn lasting_address(port: u16) -> SocketAddr {
    let [.., high, low] = std::process::id().to_be_bytes();
    ([127, 55, high, low], port).into()
}

async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let attempts = async {
        loop {
            match attempt().await {
                Some(done) => return done,
                None => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
    };
    tokio::time::timeout(Duration::from_secs(90), attempts)
        .await
        .unwrap_or_else(|_| panic!("waited in vain for {what}"))
}

struct Replica {
    command: Command,
    child: Child,
    address: SocketAddr,
    folder: TempDir,
}

impl Replica {
    fn spawn(port: u16, postgres: &Postgres, storage_key: &std::path::Path) -> Self {
        let (folder, address) = (TempDir::new().unwrap(), lasting_address(port));
        let mut command = Command::new(env!("CARGO_BIN_EXE_wavry-master"));
        command.env_clear().args([
            "--listen",
            &address.to_string(),
            "--metrics-listen",
            "127.0.0.1:0",
            "--log-level",
            "error",
        ]);
        command.args([
            "--database-url",
            &postgres.url(),
            "--registration",
            "open",
            "--renewals-per-minute",
            "1000",
        ]);
        command.args(["--probing", "false"]);
        command.arg("--data-dir").arg(folder.path()).arg("--storage-key-file").arg(storage_key);
        Self { child: command.spawn().unwrap(), command, address, folder }
    }

    async fn serves(&self) {
        eventually("a master", async || {
            link(self.address).get("/.well-known/wavry-keys.json").send::<Value>().await.ok()
        })
        .await;
    }

    fn kill(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.kill();
    }
}

fn link(address: SocketAddr) -> Link {
    Link::new(format!("http://{address}").parse().unwrap()).unwrap()
}

/// Renews until a new lease has been pushed to both ends, and checks that the stream lost nothing.
async fn renewals_go_on(client: &Client, near: &Connection, far: &Connection) {
    let (before, mut jti) = ([near, far].map(|end| end.stats().renewals), near.jti());
    eventually("a renewal at both ends", async || {
        near.send(b"frame").await.unwrap();
        assert_eq!(far.recv().await.unwrap(), "frame");
        let renewed = near.stats().renewals > before[0] && far.stats().renewals > before[1];
        jti = client.renew_lease(jti).await.map_or(jti, |grant| grant.jti);
        renewed.then_some(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the folder of PostgreSQL's programs in WAVRY_TEST_POSTGRES_BIN"]
async fn a_stream_outlasts_either_replica_and_the_database() {
    let (postgres, folder) = (Postgres::start(lasting_address(15_433)), TempDir::new().unwrap());
    let storage_key = folder.path().join("storage.key");
    let mut replicas = [17_441, 17_442].map(|port| Replica::spawn(port, &postgres, &storage_key));
    replicas[0].serves().await;
    replicas[1].serves().await;
    let tokens: Vec<_> = replicas
        .iter()
        .filter_map(|replica| read_secret(&replica.folder.path().join("admin.token")).ok())
        .collect();
    assert_eq!(tokens.len(), 1, "two first starts at once make one admin");
    let [one, two] = replicas.each_ref().map(|replica| replica.address);
    let (prefers_one, prefers_two) =
        (link(balance([one, two]).await), link(balance([two, one]).await));

    let enrollment: Value =
        prefers_one.post("/v1/admin/enrollments").bearer(&tokens[0]).send().await.unwrap();
    std::fs::write(folder.path().join("token"), enrollment["enroll_token"].as_str().unwrap())
        .unwrap();
    let mut settings = wavry_relay::Settings::default();
    (settings.data_dir, settings.enroll_token_file) =
        (Some(folder.path().into()), Some(folder.path().join("token")));
    (settings.master, settings.listen) =
        (Some(prefers_two.url().clone()), vec![([127, 0, 0, 1], 0).into()]);
    settings.metrics_listen.set_port(0);
    let relay = wavry_relay::Relay::start(settings).await.unwrap();
    relay.registered().await;

    let credentials = Credentials::new("ada@example.com", "correct horse");
    Client::register(prefers_one.url(), &credentials, "ada", None).await.unwrap();
    let host =
        Client::login(prefers_one.url(), &credentials, Device::generate("desk")).await.unwrap();
    let client = Client::login(prefers_two.url(), &credentials, Device::generate("laptop"))
        .await
        .unwrap()
        .with_options(wavry_client::Options::relay_only());
    host.approve_device(client.device().id()).await.unwrap();
    let mut listener = host.host("desk").await.unwrap();
    let (near, far) = tokio::try_join!(client.connect("desk"), listener.accept()).unwrap();
    renewals_go_on(&client, &near, &far).await;

    for replica in &mut replicas {
        replica.kill();
        renewals_go_on(&client, &near, &far).await;
        replica.child = replica.command.spawn().unwrap();
        replica.serves().await;
    }

    postgres.crash();
    let second = Credentials::new("bob@example.com", "correct horse");
    let refusal = Client::register(prefers_one.url(), &second, "bob", None).await.unwrap_err();
    assert_eq!(refusal.code(), Some("unavailable"));
    postgres.run();
    eventually("a registration", async || {
        Client::register(prefers_one.url(), &second, "bob", None).await.ok()
    })
    .await;
    renewals_go_on(&client, &near, &far).await;

    prefers_two
        .post(&format!("/v1/admin/leases/{}/revoke", near.jti()))
        .bearer(&tokens[0])
        .send::<()>()
        .await
        .unwrap();
    eventually("the stream's end", async || far.send(b"frame").await.err()).await;
}
