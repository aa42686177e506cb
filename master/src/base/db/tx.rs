//! Transactions.

use std::ops::{Deref, DerefMut};

use sqlx::{Any, AnyConnection, Transaction};

use super::{Batch, Publisher, pubsub, uncancelled};
use crate::base::bus::{Event, Topic};

/// A change, and the events that tell of it. Dropping it undoes the one and discards the others.
pub(crate) struct Tx {
    inner: Transaction<'static, Any>,
    publisher: Publisher,
    events: Vec<(Topic, Event)>,
}

impl Tx {
    pub(super) fn new(inner: Transaction<'static, Any>, publisher: Publisher) -> Self {
        Self { inner, publisher, events: Vec::new() }
    }

    /// Publishes `event` on every replica, if and when the change commits.
    pub(crate) fn publish(&mut self, topic: Topic, event: Event) {
        self.events.push((topic, event));
    }

    pub(crate) async fn commit(self) -> sqlx::Result<()> {
        self.commit_with(Vec::new()).await
    }

    /// Commits after some last writes. Each must be to another table, and read none of the others'.
    pub(crate) async fn commit_with(mut self, mut writes: Vec<Batch>) -> sqlx::Result<()> {
        // A caller who hangs up must not part a change from its events.
        uncancelled(async move {
            if self.publisher.shared && !self.events.is_empty() {
                writes.push(pubsub::batch(self.publisher.replica, &self.events)?);
            }
            Batch::run_together(&mut self.inner, writes).await?;
            self.inner.commit().await?;
            if !self.publisher.shared {
                self.publisher.wal.grown.notify_one();
            }
            for (topic, event) in self.events {
                self.publisher.bus.publish(topic, event);
            }
            Ok(())
        })
        .await
    }
}

impl Deref for Tx {
    type Target = AnyConnection;

    fn deref(&self) -> &AnyConnection {
        &self.inner
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut AnyConnection {
        &mut self.inner
    }
}
