//! A paced stream from a host to its client, with a record of every datagram.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::task::{JoinHandle, yield_now};
use tokio::time::sleep_until;
use wavry_client::Connection;

use super::executor::Executor;
use super::trace::{Datagram, Trace};
use super::waiting::until;
use crate::load::Stamp;

pub(super) const SIZE: usize = 1200;
/// The most that are sent at once, when the sender has fallen behind.
const BATCH: u64 = 48;

pub(super) struct Stream {
    pub(super) sender: Arc<Connection>,
    pub(super) receiver: Arc<Connection>,
    log: Arc<Log>,
    tasks: [JoinHandle<Result<()>>; 2],
}

struct Log {
    began: Instant,
    trace: Mutex<Trace>,
    /// One more than the highest number that has arrived.
    reached: AtomicU64,
}

impl Stream {
    /// Sends `rate` datagrams a second from the first end to the second.
    pub(super) fn start(ends: [(&Executor, Connection); 2], rate: u32) -> Self {
        let [(from, sender), (to, receiver)] = ends.map(|(at, end)| (at, Arc::new(end)));
        let log =
            Arc::new(Log { began: Instant::now(), trace: Mutex::default(), reached: 0.into() });
        let tasks = [
            from.spawn(send(sender.clone(), rate, log.clone())),
            to.spawn(receive(receiver.clone(), log.clone())),
        ];
        Self { sender, receiver, log, tasks }
    }

    /// The time, as its trace counts it.
    pub(super) fn now(&self) -> Duration {
        self.log.began.elapsed()
    }

    /// Waits for a datagram that has yet to be sent.
    pub(super) async fn flows(&self) -> Result<()> {
        let sent = self.log.trace().0.len() as u64;
        until("a datagram", || self.log.reached.load(Ordering::Relaxed) > sent).await.with_context(
            || {
                format!(
                    "the sender has {:?}, the receiver {:?}",
                    self.sender.stats(),
                    self.receiver.stats()
                )
            },
        )
    }

    /// Stops it, once what has been sent so far has been overtaken or has arrived.
    pub(super) async fn finish(self) -> Result<Trace> {
        let flowed = self.flows().await;
        for task in self.tasks {
            task.abort();
            if let Ok(Err(error)) = task.await {
                bail!("the stream ended: {error}");
            }
        }
        flowed.map(|()| std::mem::take(&mut *self.log.trace()))
    }
}

impl Log {
    fn trace(&self) -> MutexGuard<'_, Trace> {
        self.trace.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn send(connection: Arc<Connection>, rate: u32, log: Arc<Log>) -> Result<()> {
    let (gap, mut next, mut batch) = (1.0 / f64::from(rate), 0, vec![[0; SIZE]; BATCH as usize]);
    loop {
        let sent = log.began.elapsed();
        let due = (sent.as_secs_f64() / gap) as u64 + 1;
        let batch = &mut batch[..due.saturating_sub(next).min(BATCH) as usize];
        for datagram in batch.iter_mut() {
            Stamp { trial: [0; 8], session: 0, seq: next, sent }.write(datagram);
            next += 1;
        }
        log.trace().0.resize(next as usize, Datagram { sent, arrived: None });
        connection.send_batch(batch).await?;
        if next < due {
            yield_now().await;
        } else {
            sleep_until((log.began + Duration::from_secs_f64(gap * next as f64)).into()).await;
        }
    }
}

async fn receive(connection: Arc<Connection>, log: Arc<Log>) -> Result<()> {
    let mut batch = Vec::new();
    loop {
        connection.recv_batch(&mut batch).await?;
        let (now, mut trace) = (log.began.elapsed(), log.trace());
        for datagram in batch.drain(..) {
            let stamp = Stamp::read(&datagram).filter(|_| datagram.len() == SIZE);
            let seq = stamp.context("a datagram changed its length")?.seq;
            let entry = trace.0.get_mut(seq as usize).context("a datagram was never sent")?;
            if entry.arrived.replace(now).is_some() {
                bail!("a datagram arrived twice");
            }
            log.reached.fetch_max(seq + 1, Ordering::Relaxed);
        }
    }
}
