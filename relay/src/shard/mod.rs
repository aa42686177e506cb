//! One shard's two threads: a worker that forwards, and a clerk that checks leases.

mod clerk;
mod inbox;
mod journal;
#[cfg(test)]
mod tests;
mod worker;

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use tokio::sync::Notify;

pub(crate) use self::inbox::Inbox;
use self::worker::Worker;
use crate::engine::{Forwarder, Moment, Registry};
use crate::metrics::Metrics;
use crate::net::{Features, Socket};

/// The monotonic clock that all shards share.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Moment {
        Moment::START + self.0.elapsed()
    }
}

/// What every shard is given.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) clock: Clock,
    pub(crate) features: Features,
    pub(crate) metrics: Arc<Metrics>,
    /// Notified if a thread panics, which leaves its sessions unserved.
    pub(crate) failure: Arc<Notify>,
}

/// Starts a shard. Its threads end when its inbox is told to stop.
pub(crate) fn spawn(
    index: usize,
    sockets: Arc<[Socket]>,
    (forwarder, registry): (Forwarder, Registry),
    inbox: &Arc<Inbox>,
    around: &Surroundings,
) -> io::Result<[JoinHandle<()>; 2]> {
    let (commands, receiver) = worker::channel()?;
    let worker = named(format!("worker-{index}"), around, {
        let inbox = inbox.clone();
        move |around| Worker::new(index, sockets, forwarder, inbox, around).run(&receiver)
    })?;
    let clerk = named(format!("clerk-{index}"), around, {
        let inbox = inbox.clone();
        move |around| clerk::run(registry, &inbox, &commands, around)
    })?;
    Ok([worker, clerk])
}

fn named(
    name: String,
    around: &Surroundings,
    work: impl FnOnce(&Surroundings) + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    struct Alarm(Surroundings);

    impl Drop for Alarm {
        fn drop(&mut self) {
            if thread::panicking() {
                self.0.failure.notify_one();
            }
        }
    }

    let around = around.clone();
    thread::Builder::new().name(name).spawn(move || work(&Alarm(around).0))
}
