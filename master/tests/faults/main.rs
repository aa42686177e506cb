//! `wavry-master` processes, with a real relay and real clients, while what they need fails.
#![cfg(test)]

mod balancer;
mod cuts;
mod disks;
mod postgres;
mod replica;
mod replicas;
mod streaming;

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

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

/// Runs the calling test again with a network and mounts of its own, and says whether this is
/// that second run.
fn is_isolated() -> bool {
    const MARK: &str = "WAVRY_TEST_ISOLATED";
    if std::env::var_os(MARK).is_some() {
        run("ip link set lo up");
        return true;
    }
    let mut again = Command::new("unshare");
    again.args(["--net", "--mount"]).arg(std::env::current_exe().unwrap()).env(MARK, "1");
    let output =
        again.args([std::thread::current().name().unwrap(), "--exact", "--ignored"]).output();
    let output = output.unwrap();
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("1 passed"), "{said}");
    false
}

fn run(line: &str) {
    let words: Vec<_> = line.split_whitespace().collect();
    assert!(Command::new(words[0]).args(&words[1..]).status().unwrap().success(), "{line}");
}
