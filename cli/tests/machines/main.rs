//! What happens to the machines that the programs run on: copied disks, broken folders, unset
//! clocks, a master that moves, and secrets typed in the wrong place.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod clocks;
mod copies;
mod folders;
mod moves;
mod program;
mod secrets;
mod site;

use std::time::Duration;

/// Far longer than anything takes, even on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(120);

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, wait).await.unwrap_or_else(|_| panic!("in vain: {what}"));
}
