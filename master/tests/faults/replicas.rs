//! Two replicas behind load balancers. Each is killed, and then their database.

use tempfile::TempDir;

use crate::balancer::balance;
use crate::postgres::Postgres;
use crate::replica::{Replica, link};
use crate::streaming::Streaming;
use crate::{eventually, lasting_address};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the folder of PostgreSQL's programs in WAVRY_TEST_POSTGRES_BIN"]
async fn a_stream_outlasts_either_replica_and_the_database() {
    let postgres = Postgres::start(lasting_address(15_433), TempDir::new().unwrap());
    let folder = TempDir::new().unwrap();
    let storage_key = format!("--storage-key-file={}/storage.key", folder.path().display());
    let mut replicas = [17_441, 17_443].map(|port| {
        Replica::spawn(
            port,
            &folder.path().join(port.to_string()),
            &[&postgres.flag(), &storage_key],
        )
    });
    assert_eq!(replicas[0].serves().await, replicas[1].serves().await);
    let tokens: Vec<_> = replicas.iter().filter_map(Replica::admin_token).collect();
    assert_eq!(tokens.len(), 1, "two first starts at once make one admin");
    let [one, two] = replicas.each_ref().map(|replica| replica.address);
    let links = [link(balance([one, two]).await), link(balance([two, one]).await)];
    let stream = Streaming::start(links.each_ref(), &tokens[0]).await;
    stream.renewals_go_on().await;

    for replica in &mut replicas {
        replica.kill();
        stream.renewals_go_on().await;
        replica.start();
        replica.serves().await;
    }

    postgres.crash();
    assert_eq!(replicas[0].register("bob").await.unwrap_err(), "unavailable");
    postgres.run();
    eventually("a registration", async || replicas[0].register("bob").await.ok()).await;
    stream.renewals_go_on().await;

    stream.revoke(&links[1], &tokens[0]).await;
    stream.ends().await;
}
