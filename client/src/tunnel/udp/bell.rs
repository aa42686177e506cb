//! Lets one task wait on many sockets, and look only at those that have something.

use std::sync::Arc;
use std::task::{Wake, Waker};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

/// A socket's bell rings once and is then set again, so the queue is no longer than they are many.
pub(in crate::tunnel) struct Bells<K> {
    ring: UnboundedSender<K>,
    rung: UnboundedReceiver<K>,
}

struct Bell<K> {
    key: K,
    ring: UnboundedSender<K>,
}

impl<K: Copy + Send + Sync + 'static> Bells<K> {
    pub(super) fn new() -> Self {
        let (ring, rung) = unbounded_channel();
        Self { ring, rung }
    }

    /// A waker that makes [`Self::rung`] return `key`.
    pub(super) fn bell(&self, key: K) -> Waker {
        Arc::new(Bell { key, ring: self.ring.clone() }).into()
    }

    pub(super) async fn rung(&mut self) -> K {
        match self.rung.recv().await {
            Some(key) => key,
            None => std::future::pending().await,
        }
    }
}

impl<K: Copy> Wake for Bell<K> {
    fn wake(self: Arc<Self>) {
        let _ = self.ring.send(self.key);
    }
}
