//! A session's TCP connections: a task for each, kept within the limits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::{Interval, MissedTickBehavior};

use super::control::Control;
use super::notice::Notice;
use super::tcp::Gauge;
use super::{files, limits};

const REVIEW: Duration = Duration::from_secs(1);

/// Dropping it resets them all.
pub(super) struct Connections {
    control: Arc<Control>,
    tasks: JoinSet<Option<Notice>>,
    open: HashMap<Id, (Gauge, AbortHandle)>,
    /// How many are open to each port.
    held: HashMap<u16, usize>,
    reviews: Interval,
}

impl Connections {
    pub(super) fn new(control: Arc<Control>) -> Self {
        let mut reviews = tokio::time::interval(REVIEW);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { control, tasks: JoinSet::new(), open: HashMap::new(), held: HashMap::new(), reviews }
    }

    pub(super) fn len(&self) -> usize {
        self.open.len()
    }

    pub(super) fn has_room(&self, port: u16) -> bool {
        limits::has_room(self.held.get(&port).copied().unwrap_or(0), self.len(), self.most())
    }

    /// Runs the task that `carry` makes, which may end with a refusal.
    pub(super) fn add<F>(&mut self, port: u16, carry: impl FnOnce(Gauge) -> F)
    where
        F: Future<Output = Option<Notice>> + Send + 'static,
    {
        let gauge = Gauge::new(port);
        let task = self.tasks.spawn(carry(gauge.clone()));
        self.open.insert(task.id(), (gauge, task));
        *self.held.entry(port).or_default() += 1;
        let short_of_files = files::are_short();
        if short_of_files || self.len() >= self.most().into() {
            self.relieve(short_of_files);
        }
    }

    /// Waits until there may be more room, and returns what a task ended with, if one did.
    /// Cancelling it loses nothing.
    pub(super) async fn tend(&mut self) -> Option<Notice> {
        tokio::select! {
            Some(done) = self.tasks.join_next_with_id() => {
                let (id, refusal) = done.unwrap_or_else(|stopped| (stopped.id(), None));
                self.remove(id);
                refusal
            }
            _ = self.reviews.tick(), if !self.open.is_empty() => {
                self.relieve(files::are_short());
                None
            }
            else => std::future::pending().await,
        }
    }

    fn relieve(&mut self, short_of_files: bool) {
        let (ids, all): (Vec<Id>, Vec<_>) =
            self.open.iter().map(|(&id, (gauge, _))| (id, gauge.read())).unzip();
        let now = Instant::now();
        let relief = limits::relieve(now, &all, self.most(), short_of_files);
        relief.resets.into_iter().for_each(|index| self.remove(ids[index]));
        relief.notices.into_iter().for_each(|notice| self.control.tell(now, notice));
    }

    fn remove(&mut self, id: Id) {
        if let Some((gauge, task)) = self.open.remove(&id) {
            task.abort();
            self.held.entry(gauge.read().port).and_modify(|held| *held -= 1);
        }
    }

    fn most(&self) -> u16 {
        limits::most_connections(self.control.extended.get())
    }
}
