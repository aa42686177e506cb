//! Messages from TCP connections that wait for one worker.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::OwnedSemaphorePermit;
use wavry_link::tcp::Datagrams;

use crate::engine::Path;

/// What a worker takes in one turn, so that its sockets do not wait long.
const PER_TURN: usize = 16;

pub(crate) struct Arrival {
    pub(crate) from: Path,
    pub(crate) datagrams: Datagrams,
    /// A connection has few of these, which is the queue's bound.
    pub(super) _permit: OwnedSemaphorePermit,
}

pub(crate) struct Arrivals {
    queue: Mutex<VecDeque<Arrival>>,
    /// Readable while there are any.
    pub(crate) wakeup: UnixStream,
    waker: UnixStream,
}

impl Arrivals {
    pub(crate) fn new() -> io::Result<Self> {
        let (waker, wakeup) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        wakeup.set_nonblocking(true)?;
        Ok(Self { queue: Mutex::default(), wakeup, waker })
    }

    /// Moves the oldest few to `into`.
    pub(crate) fn take(&self, into: &mut Vec<Arrival>) {
        let _ = (&self.wakeup).read(&mut [0; 64]);
        let mut queue = self.lock();
        let count = queue.len().min(PER_TURN);
        into.extend(queue.drain(..count));
        let has_more = !queue.is_empty();
        drop(queue);
        if has_more {
            self.wake();
        }
    }

    pub(super) fn push(&self, arrival: Arrival) {
        let mut queue = self.lock();
        queue.push_back(arrival);
        let is_first = queue.len() == 1;
        drop(queue);
        if is_first {
            self.wake();
        }
    }

    fn wake(&self) {
        // It fails only if wake-ups are pending already.
        let _ = (&self.waker).write(&[0]);
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Arrival>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
