//! Datagrams from one connection to another, in a closed loop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::sync::watch;
use tokio::time::timeout;
use wavry_client::{Client, Connection, Options};

use super::Sample;

const SIZE: usize = 1200;
const BATCH: usize = 48;
const IN_FLIGHT: u64 = 1024;
/// What has not come after this long is written off.
const STALL: Duration = Duration::from_millis(100);

pub(super) async fn measure(device: &Client, time: Duration) -> Result<Sample> {
    let device = device.clone().with_options(Options::relay_only());
    let mut listener = device.host("library").await?;
    let (near, far) = tokio::try_join!(device.connect("library"), listener.accept())?;
    let probed = async {
        while near.stats().max_unsplit < SIZE {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(Duration::from_secs(10), probed).await.context("the path's MTU was not found")?;

    let (far, (counter, mut arrived)) = (Arc::new(far), watch::channel(0));
    let receiver = tokio::spawn(count(far.clone(), counter));
    let (batch, began) = ([[0x5a; SIZE]; BATCH], Instant::now());
    let (mut sent, mut written_off) = (0, 0);
    while began.elapsed() < time {
        let has_room = |&arrived: &u64| sent < arrived + written_off + IN_FLIGHT;
        if timeout(STALL, arrived.wait_for(has_room)).await.is_err() {
            written_off = sent - *arrived.borrow();
        }
        near.send_batch(&batch).await?;
        sent += BATCH as u64;
    }
    let _ = timeout(STALL, arrived.wait_for(|&arrived| arrived == sent)).await;
    let (arrived, seconds) = (*arrived.borrow() as f64, began.elapsed().as_secs_f64());
    ensure!(!near.stats().direct, "the session left the relay");
    near.close().await;
    receiver.await?;
    Ok(Sample {
        mbps: arrived * SIZE as f64 * 8.0 / seconds / 1e6,
        lost_percent: Some(100.0 * (1.0 - arrived / sent as f64)),
    })
}

async fn count(connection: Arc<Connection>, counter: watch::Sender<u64>) {
    let mut datagrams = Vec::new();
    while connection.recv_batch(&mut datagrams).await.is_ok() {
        let whole = datagrams.drain(..).filter(|datagram| datagram.len() == SIZE).count();
        counter.send_modify(|count| *count += whole as u64);
    }
}
