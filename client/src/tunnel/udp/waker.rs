//! Lets one task wait on many sockets, and look only at those that have something.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};

use tokio::sync::Notify;

/// A waker is in the queue at most once, and leaves it when it is dropped. So the queue is never
/// longer than there are sockets.
pub(in crate::tunnel) struct ReadyQueue<K>(Arc<Queue<K>>);

struct Queue<K> {
    ready: Mutex<VecDeque<Arc<WakeState<K>>>>,
    changed: Notify,
}

/// Marks one socket as ready, for as long as it lives.
pub(super) struct KeyedWaker<K> {
    state: Arc<WakeState<K>>,
    pub(super) waker: Waker,
}

struct WakeState<K> {
    key: K,
    /// Set while it is in the queue, and once its waker is gone. It changes only under the lock.
    ignores_wakes: AtomicBool,
    queue: Arc<Queue<K>>,
}

impl<K: Copy + Send + Sync + 'static> ReadyQueue<K> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Queue { ready: Mutex::default(), changed: Notify::new() }))
    }

    /// One whose waker makes [`Self::ready`] return `key`.
    pub(super) fn keyed_waker(&self, key: K) -> KeyedWaker<K> {
        let state = Arc::new(WakeState { key, ignores_wakes: false.into(), queue: self.0.clone() });
        KeyedWaker { waker: state.clone().into(), state }
    }

    pub(super) async fn ready(&mut self) -> K {
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(key) = self.pop() {
                return key;
            }
            self.0.changed.notified().await;
        }
    }

    fn pop(&self) -> Option<K> {
        let mut ready = self.0.lock();
        let state = ready.pop_front()?;
        state.ignores_wakes.store(false, Relaxed);
        Some(state.key)
    }
}

impl<K> Queue<K> {
    fn lock(&self) -> MutexGuard<'_, VecDeque<Arc<WakeState<K>>>> {
        self.ready.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<K> Wake for WakeState<K> {
    fn wake(self: Arc<Self>) {
        let mut ready = self.queue.lock();
        if !self.ignores_wakes.swap(true, Relaxed) {
            ready.push_back(self.clone());
            drop(ready);
            self.queue.changed.notify_one();
        }
    }
}

impl<K> Drop for KeyedWaker<K> {
    fn drop(&mut self) {
        let mut ready = self.state.queue.lock();
        if self.state.ignores_wakes.swap(true, Relaxed) {
            ready.retain(|other| !Arc::ptr_eq(other, &self.state));
        }
    }
}
