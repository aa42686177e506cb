//! Where a clerk's work waits.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::engine::{DropReason, Lanes, Order, Presented};

pub(super) enum Work {
    Order(Order),
    Presented(Presented),
}

#[derive(Default)]
pub(crate) struct Inbox {
    queues: Mutex<Queues>,
    ready: Condvar,
}

#[derive(Default)]
pub(super) struct Queues {
    /// These need no bound of their own: the worker sends a few for each binding that the clerk
    /// made, and a new snapshot of trust replaces one that still waits.
    orders: VecDeque<Order>,
    lanes: Lanes,
}

impl Inbox {
    pub(crate) fn order(&self, order: Order) {
        let mut queues = self.lock();
        if matches!(order, Order::Trust(_)) {
            queues.orders.retain(|waiting| !matches!(waiting, Order::Trust(_)));
        }
        queues.orders.push_back(order);
        drop(queues);
        self.ready.notify_one();
    }

    pub(super) fn present(&self, presented: Presented) -> Result<(), DropReason> {
        self.lock().lanes.push(presented)?;
        self.ready.notify_one();
        Ok(())
    }

    /// Takes the most urgent work, waiting for it no longer than `patience`. It may return early.
    pub(super) fn take(&self, patience: Option<Duration>) -> Option<Work> {
        let mut queues = self.lock();
        queues.pop().or_else(|| match patience {
            Some(patience) => self
                .ready
                .wait_timeout(queues, patience)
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
        self.orders.pop_front().map(Work::Order).or_else(|| self.lanes.pop().map(Work::Presented))
    }
}
