//! One shard's two threads: a worker that forwards, and a handshaker that checks leases.

mod event_log;
mod handshaker;
mod inbox;
#[cfg(test)]
mod tests;
mod worker;

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::sync::Notify;

pub(crate) use self::inbox::Inbox;
use self::worker::Worker;
use crate::clock::Clock;
use crate::engine::{Forwarder, Registry};
use crate::metrics::Metrics;
use crate::net::{Features, Socket};
use crate::tcp::{Arrivals, Connections};

/// What every shard is given.
#[derive(Clone)]
pub(crate) struct ShardContext {
    pub(crate) clock: Clock,
    pub(crate) features: Features,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) connections: Arc<Connections>,
    /// Notified if a thread panics, which leaves its sessions unserved.
    pub(crate) failure: Arc<Notify>,
}

/// Starts a shard. Its threads end when its inbox is told to stop.
pub(crate) fn spawn(
    index: usize,
    sources: (Arc<[Socket]>, Arc<Arrivals>),
    (forwarder, registry): (Forwarder, Registry),
    inbox: &Arc<Inbox>,
    context: &ShardContext,
) -> io::Result<[JoinHandle<()>; 2]> {
    let (commands, receiver) = worker::channel()?;
    let worker = named(format!("worker-{index}"), context, {
        let inbox = inbox.clone();
        move |context| Worker::new(index, sources, forwarder, inbox, context).run(&receiver)
    })?;
    let handshaker = named(format!("handshaker-{index}"), context, {
        let inbox = inbox.clone();
        move |context| handshaker::run(registry, &inbox, &commands, context)
    })?;
    Ok([worker, handshaker])
}

fn named(
    name: String,
    context: &ShardContext,
    work: impl FnOnce(&ShardContext) + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    struct PanicGuard(ShardContext);

    impl Drop for PanicGuard {
        fn drop(&mut self) {
            if thread::panicking() {
                self.0.failure.notify_one();
            }
        }
    }

    let context = context.clone();
    thread::Builder::new().name(name).spawn(move || work(&PanicGuard(context).0))
}
