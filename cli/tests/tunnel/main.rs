//! `wavry host` and `wavry connect`, and the library's streams, on loopback.
#![cfg(test)]

mod devices;
mod failures;
mod guests;
mod leaks;
mod lost_devices;
mod mixed;
mod output;
mod process;
mod programs;
mod recovery;
mod site;
mod sizes;
mod slim;
mod step_up;
mod streams;
mod systemd;
mod tcp;
mod udp;

use std::time::Duration;

/// Far longer than anything takes, even on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(90);

async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("it did not happen in time")
}

/// Waits for what gives no sign of having happened.
async fn until(mut holds: impl AsyncFnMut() -> bool) {
    soon(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes
}
