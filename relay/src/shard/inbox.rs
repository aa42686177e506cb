//! Where a handshaker's work waits.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::engine::{DropReason, HandshakeQueue, Presented, Request};

pub(super) enum Work {
    Request(Request),
    Presented(Presented),
}

#[derive(Default)]
pub(crate) struct Inbox {
    queues: Mutex<Queues>,
    ready: Condvar,
}

#[derive(Default)]
pub(super) struct Queues {
    /// These need no bound of their own: the worker sends a few for each binding that the
    /// handshaker made, and a new snapshot of trust replaces one that still waits.
    requests: VecDeque<Request>,
    handshakes: HandshakeQueue,
}

impl Inbox {
    pub(crate) fn submit(&self, request: Request) {
        let mut queues = self.lock();
        if matches!(request, Request::Trust(_)) {
            queues.requests.retain(|waiting| !matches!(waiting, Request::Trust(_)));
        }
        queues.requests.push_back(request);
        drop(queues);
        self.ready.notify_one();
    }

    pub(super) fn present(&self, presented: Presented) -> Result<(), DropReason> {
        self.lock().handshakes.push(presented)?;
        self.ready.notify_one();
        Ok(())
    }

    /// Takes the most urgent work, waiting for it no longer than `time_limit`. It may return early.
    pub(super) fn take(&self, time_limit: Option<Duration>) -> Option<Work> {
        let mut queues = self.lock();
        queues.pop().or_else(|| match time_limit {
            Some(time_limit) => self
                .ready
                .wait_timeout(queues, time_limit)
                .unwrap_or_else(PoisonError::into_inner)
                .0
                .pop(),
            None => self.ready.wait(queues).unwrap_or_else(PoisonError::into_inner).pop(),
        })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Queues {
    fn pop(&mut self) -> Option<Work> {
        self.requests
            .pop_front()
            .map(Work::Request)
            .or_else(|| self.handshakes.pop().map(Work::Presented))
    }
}
