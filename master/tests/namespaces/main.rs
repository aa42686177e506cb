//! A master and three volunteer relays, as real processes on a network of the test's own.

#![cfg(test)]

mod network;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use sqlx::{AnyConnection, Connection};
use tempfile::TempDir;
use wavry_relay::Identity;

use self::network::Namespace;

const MASTER: &str = env!("CARGO_BIN_EXE_wavry-master");
/// The master is at .1 of each, and a relay at .2. The first relay is the one that drops.
const SUBNETS: [&str; 3] = ["192.0.2", "198.51.100", "203.0.113"];
const PATIENCE: Duration = Duration::from_secs(120);

fn relay_program() -> PathBuf {
    let beside = || Path::new(MASTER).with_file_name("wavry-relay");
    std::env::var_os("WAVRY_RELAY_BIN").map_or_else(beside, PathBuf::from)
}

async fn wait_for<T>(what: &str, log: &Path, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        let log = fs::read_to_string(log).unwrap();
        assert!(began.elapsed() < PATIENCE, "waited in vain for {what}:\n{log}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn state(db: &mut AnyConnection, relay: &str) -> Option<String> {
    let select = sqlx::query_scalar("SELECT state FROM relays WHERE id = $1").bind(relay);
    select.fetch_optional(db).await.unwrap()
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_relay_that_drops_a_fifth_of_what_it_forwards_is_demoted_and_honest_ones_are_not() {
    let (folder, hub) = (TempDir::new().unwrap(), Namespace::new().await);
    let mut sites = Vec::new();
    for (n, subnet) in SUBNETS.into_iter().enumerate() {
        let site = hub.neighbour(&format!("cable{n}"), subnet).await;
        site.run(&format!("ip route add 192.0.2.1/32 via {subnet}.1")).await;
        sites.push(site);
    }

    let log = folder.path().join("master.log");
    let _master = (hub.command(MASTER))
        .args(["--listen", "192.0.2.1:7443", "--heartbeat-interval-secs", "5"])
        .args(["--bad-sessions-to-quarantine", "8"])
        .args(["--probe-interval-secs", "1", "--synthetic-interval-secs", "1", "--data-dir"])
        .arg(folder.path().join("master"))
        .stderr(File::create(&log).unwrap())
        .spawn()
        .unwrap();
    let url = wait_for("the master", &log, async || {
        let log = fs::read_to_string(&log).unwrap();
        Some(log.split_once(" url=")?.1.split_once('\n')?.0.to_owned())
    })
    .await;
    let (mut relays, mut processes) = (Vec::new(), Vec::new());
    for (n, site) in sites.iter().enumerate() {
        let data = folder.path().join(format!("relay{n}"));
        relays.push(Identity::open(&data).unwrap().relay_id().to_string());
        // With GSO, the filter would see only the first packet of each batch.
        let mut command = site.command(relay_program());
        command.args(["--master", &url, "--listen", "0.0.0.0:7444", "--gso", "false"]);
        command.args(["--log-level", "error", "--data-dir"]).arg(data);
        processes.push(command.spawn().unwrap());
    }
    sqlx::any::install_default_drivers();
    let file = format!("sqlite://{}/master/master.db", folder.path().display());
    let db = &mut AnyConnection::connect(&file).await.unwrap();
    for relay in &relays {
        let verified = async || (state(db, relay).await? == "probation").then_some(());
        wait_for("a relay to leave `new`", &log, verified).await;
    }

    // The type is the third byte after UDP's eight, and FORWARD is 0x10.
    for line in [
        "nft add table ip faults",
        "nft add chain ip faults input { type filter hook input priority 0 ; }",
        "nft add rule ip faults input ip saddr 192.0.2.2 udp sport 7444 @th,80,8 0x10
             numgen random mod 100 < 20 drop",
    ] {
        hub.run(line).await;
    }
    let began = Instant::now();
    let demoted = async || (state(db, &relays[0]).await? != "probation").then_some(());
    wait_for("the demotion", &log, demoted).await;
    println!("demoted after {:.0?}", began.elapsed());
    let quarantined = async || (state(db, &relays[0]).await? == "quarantined").then_some(());
    wait_for("the quarantine", &log, quarantined).await;
    println!("quarantined after {:.0?}", began.elapsed());

    let log = fs::read_to_string(log).unwrap();
    let changes = |relay: &str| -> Vec<_> {
        log.lines().filter(|line| line.contains(relay) && line.contains(" -> ")).collect()
    };
    let demotion = changes(&relays[0])[1];
    assert!(demotion.contains("lost packets") && !demotion.contains("probes"), "{demotion}");
    for honest in &relays[1..] {
        assert_eq!(state(db, honest).await.unwrap(), "probation", "{log}");
        assert_eq!(changes(honest).len(), 1, "{log}");
    }
}
