//! Lets one task wait on many sockets, and look only at those that have something.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};

use tokio::sync::Notify;

/// A bell is in the queue at most once, and leaves it when it is dropped. So the queue is never
/// longer than there are sockets.
pub(in crate::tunnel) struct Bells<K>(Arc<Queue<K>>);

struct Queue<K> {
    rung: Mutex<VecDeque<Arc<Clapper<K>>>>,
    changed: Notify,
}

/// Rings for one socket, for as long as it lives.
pub(super) struct Bell<K> {
    clapper: Arc<Clapper<K>>,
    pub(super) waker: Waker,
}

struct Clapper<K> {
    key: K,
    /// Set while it is in the queue, and once its bell is gone. Only the queue's holder changes it.
    is_muted: AtomicBool,
    queue: Arc<Queue<K>>,
}

impl<K: Copy + Send + Sync + 'static> Bells<K> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Queue { rung: Mutex::default(), changed: Notify::new() }))
    }

    /// One whose waker makes [`Self::rung`] return `key`.
    pub(super) fn bell(&self, key: K) -> Bell<K> {
        let clapper = Arc::new(Clapper { key, is_muted: false.into(), queue: self.0.clone() });
        Bell { waker: clapper.clone().into(), clapper }
    }

    pub(super) async fn rung(&mut self) -> K {
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(key) = self.pop() {
                return key;
            }
            self.0.changed.notified().await;
        }
    }

    fn pop(&self) -> Option<K> {
        let mut rung = self.0.lock();
        let clapper = rung.pop_front()?;
        clapper.is_muted.store(false, Relaxed);
        Some(clapper.key)
    }
}

impl<K> Queue<K> {
    fn lock(&self) -> MutexGuard<'_, VecDeque<Arc<Clapper<K>>>> {
        self.rung.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<K> Wake for Clapper<K> {
    fn wake(self: Arc<Self>) {
        let mut rung = self.queue.lock();
        if !self.is_muted.swap(true, Relaxed) {
            rung.push_back(self.clone());
            drop(rung);
            self.queue.changed.notify_one();
        }
    }
}

impl<K> Drop for Bell<K> {
    fn drop(&mut self) {
        let mut rung = self.clapper.queue.lock();
        if self.clapper.is_muted.swap(true, Relaxed) {
            rung.retain(|other| !Arc::ptr_eq(other, &self.clapper));
        }
    }
}
