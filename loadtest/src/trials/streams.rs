//! Paced streams of the client library's, from one device to itself through a relay.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::task::JoinSet;
use tokio::time::{interval, sleep, timeout};
use wavry_client::{Client, Connection, Listener};

use crate::deployment::{Master, USER};

const NAME: &str = "trial";
const SIZE: usize = 1000;
const TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct StreamFactory {
    client: Client,
    listener: Listener,
}

/// Dropping it closes it.
pub(super) struct Stream {
    pub(super) near: Arc<Connection>,
    far: Arc<Connection>,
    sender: JoinSet<()>,
    _receiver: JoinSet<()>,
}

impl StreamFactory {
    pub(super) async fn open(master: &Master) -> Result<Self> {
        let client = master.client(USER).await?;
        Ok(Self { listener: client.host(NAME).await?, client })
    }

    /// Starts a stream of `rate` datagrams a second, and returns once one has arrived.
    pub(super) async fn stream(&mut self, rate: u32) -> Result<Stream> {
        let (near, far) = tokio::try_join!(self.client.connect(NAME), self.listener.accept())?;
        let (near, far) = (Arc::new(near), Arc::new(far));
        let (mut sender, mut receiver, from, to) =
            (JoinSet::new(), JoinSet::new(), near.clone(), far.clone());
        sender.spawn(async move {
            let mut ticks = interval(Duration::from_secs(1) / rate);
            while from.send(&[0; SIZE]).await.is_ok() {
                ticks.tick().await;
            }
        });
        receiver.spawn(async move { while to.recv().await.is_ok() {} });
        let stream = Stream { near, far, sender, _receiver: receiver };
        stream.flows().await?;
        Ok(stream)
    }

    /// Renews its lease, and waits until the relay has taken the new one from both ends.
    pub(super) async fn renew(&self, stream: &Stream) -> Result<()> {
        let bindings = || [&stream.near, &stream.far].map(|end| end.stats().bindings);
        let before = bindings();
        self.client.renew_lease(stream.near.jti()).await?;
        let is_renewed = || bindings().iter().zip(before).all(|(&now, before)| now > before);
        until(is_renewed).await.context("the relay did not take a renewal")
    }
}

impl Stream {
    /// Waits for one more datagram.
    pub(super) async fn flows(&self) -> Result<()> {
        let before = self.far.stats().received;
        until(|| self.far.stats().received > before).await.context("a stream carries nothing")
    }
}

/// Stops them, and gives how many datagrams they sent and the percentage that was lost.
pub(super) async fn finish(mut streams: Vec<Stream>) -> Result<(f64, f64)> {
    for stream in &mut streams {
        ensure!(
            stream.sender.try_join_next().is_none(),
            "a stream ended: {}",
            stream.near.ended().await
        );
        stream.sender.abort_all();
    }
    let sent: u64 = streams.iter().map(|stream| stream.near.stats().sent).sum();
    let received = || streams.iter().map(|stream| stream.far.stats().received).sum::<u64>();
    let _ = timeout(Duration::from_secs(2), until(|| received() == sent)).await;
    Ok((sent as f64, 100.0 * (sent - received()) as f64 / sent as f64))
}

async fn until(is_done: impl Fn() -> bool) -> Result<()> {
    let began = Instant::now();
    while !is_done() {
        ensure!(began.elapsed() < TIMEOUT, "waited {TIMEOUT:?}");
        sleep(Duration::from_millis(2)).await;
    }
    Ok(())
}
