//! A network that drops every packet to and from one port, and says nothing.

use sqlx::{Connection, Executor, PgConnection};
use tempfile::TempDir;
use wavry_relay::status::Status;
use wavry_service::monitor::fetch;

use crate::balancer::balance;
use crate::postgres::Postgres;
use crate::replica::{Replica, link};
use crate::streaming::Streaming;
use crate::{eventually, is_isolated, lasting_address, run};

fn cut(port: u16) {
    run("nft add table ip cut");
    run("nft add chain ip cut input { type filter hook input priority 0 ; }");
    for end in ["sport", "dport"] {
        run(&format!("nft add rule ip cut input tcp {end} {port} drop"));
    }
}

fn mend() {
    run("nft delete table ip cut");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_relay_cut_from_its_master_says_so_streams_on_and_catches_up() {
    if !is_isolated() {
        return;
    }
    let folder = TempDir::new().unwrap();
    let master = Replica::spawn(17_441, folder.path(), &[]);
    master.serves().await;
    let (way, admin) = (balance([master.address; 2]).await, master.admin_token().unwrap());
    let stream = Streaming::start([&link(way); 2], &admin).await;
    let is_linked = || {
        let status = fetch(stream.relay.metrics_addr(), "/status").unwrap();
        serde_json::from_str::<Status>(&status).unwrap().master.unwrap().linked
    };
    eventually("the link", async || is_linked().then_some(())).await;

    cut(way.port());
    stream.revoke(&link(master.address), &admin).await;
    eventually("the relay to notice", async || {
        stream.carries_a_frame().await;
        (!is_linked()).then_some(())
    })
    .await;
    mend();
    stream.ends().await;
    eventually("the link", async || is_linked().then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, iproute2, nftables and WAVRY_TEST_POSTGRES_BIN"]
async fn a_query_whose_server_vanishes_fails_and_the_next_server_is_used() {
    if is_isolated() {
        the_server_vanishes("").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, iproute2, nftables and WAVRY_TEST_POSTGRES_BIN"]
async fn a_query_through_the_bridge_fails_too_when_its_server_vanishes() {
    if is_isolated() {
        // Naming an authority brings in the bridge. The server has no TLS, so the file is not read.
        the_server_vanishes("?sslmode=prefer&sslrootcert=unread.pem").await;
    }
}

async fn the_server_vanishes(query: &str) {
    let postgres = Postgres::start(lasting_address(15_433), TempDir::new().unwrap());
    let folder = TempDir::new().unwrap();
    let master = Replica::spawn(17_441, folder.path(), &[&(postgres.flag() + query)]);
    master.serves().await;
    let stream = Streaming::start([&link(master.address); 2], &master.admin_token().unwrap()).await;

    // The writer's query is acknowledged and unanswered, so TCP has nothing to send again.
    let mut rival = PgConnection::connect(&postgres.url()).await.unwrap();
    rival.execute("SELECT pg_advisory_lock(512736260729)").await.unwrap();
    let waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND waitstart < now() - interval '1 s'";
    eventually("a writer", async || rival.fetch_optional(waiting).await.unwrap()).await;
    // The old server's last words are soon given up on, as if its machine were gone.
    std::fs::write("/proc/sys/net/ipv4/tcp_orphan_retries", "1").unwrap();
    cut(15_433);
    postgres.crash();
    assert_eq!(master.register("bob").await.unwrap_err(), "unavailable");
    stream.carries_a_frame().await;
    postgres.run();
    mend();
    eventually("a registration", async || master.register("bob").await.ok()).await;
    stream.renewals_go_on().await;
}
