//! Going from one relay to another with no packet lost.
//!
//! The two ends bind at the new relay at different moments, and it drops what either sends before
//! both have. So data keeps to the old relay until the other end is heard through the new, which
//! each end invites by sending probes there.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Binding;
use super::path::Path;
use super::sender::Via;
use crate::session::channel::Carrier;

const PROBE_INTERVAL: Duration = Duration::from_millis(50);
/// How long the old binding outlasts the last packet through it.
const LINGER: Duration = Duration::from_secs(1);
/// After this long, the other end is evidently not following at once, and probes slow down.
const FAST_PROBING: Duration = Duration::from_secs(3);
const GIVE_UP: Duration = Duration::from_secs(60);

impl Binding {
    /// The way to the new relay, when a migration is due a probe.
    pub(in crate::session) fn probe(&mut self, now: Instant) -> Option<impl Carrier> {
        let migration = self.migration.as_mut()?;
        if !migration.take_probe(now) {
            return None;
        }
        // If the old relay answers now, its silence was this end's own network's.
        if let Some(old) = migration.old.as_mut().filter(|old| old.is_in_doubt()) {
            self.sender.uncounted_ping(now, old);
        }
        Some(Via(&mut self.sender, self.path.as_mut()))
    }

    /// Begins to leave `old` for the relay at `to`.
    pub(super) fn begin_migration(&mut self, now: Instant, old: Option<Path>, to: SocketAddr) {
        // A migration that is overtaken by another still has its data on the first relay.
        let unproved = self.migration.as_mut().is_some_and(|migration| {
            migration.old_path().is_some_and(|first| first.to != to && first.is_healthy())
        });
        let first = self.migration.take().and_then(|migration| migration.old);
        let keep = if unproved { first } else { old };
        self.migration = Some(Migration::new(now, keep.filter(|old| !old.closed)));
    }

    pub(super) fn end_migration(&mut self, now: Instant) {
        if let Some(mut old) = self.migration.take().and_then(|migration| migration.old) {
            self.sender.close(now, &mut old);
        }
    }
}

pub(super) struct Migration {
    /// `None` if the old relay has closed the binding.
    pub(super) old: Option<Path>,
    began: Instant,
    /// Whether the other end has been heard through the new relay.
    proved: bool,
    ends: Instant,
    next_probe: Instant,
}

impl Migration {
    fn new(now: Instant, old: Option<Path>) -> Self {
        Self { old, began: now, proved: false, ends: now + GIVE_UP, next_probe: now }
    }

    /// The old path, while data should still take it.
    pub(super) fn old_path(&mut self) -> Option<&mut Path> {
        self.old.as_mut().filter(|old| !self.proved && !old.closed)
    }

    pub(super) fn heard(&mut self, now: Instant, through_new: bool) {
        // The other end, too, keeps to the old relay until it has heard a probe.
        if through_new != self.proved {
            self.ends = (now + LINGER).min(self.began + GIVE_UP);
        }
        self.proved |= through_new;
    }

    pub(super) fn next_timer(&self) -> Instant {
        self.next_probe.min(self.ends)
    }

    pub(super) fn is_over(&self, now: Instant) -> bool {
        now >= self.ends
    }

    /// Whether a probe is due, in which case it counts as sent.
    fn take_probe(&mut self, now: Instant) -> bool {
        let due = now >= self.next_probe;
        if due {
            self.next_probe =
                now + PROBE_INTERVAL * if now < self.began + FAST_PROBING { 1 } else { 10 };
        }
        due
    }
}
