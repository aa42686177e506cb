//! A direct path that has answered, and whether it still does.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::session::mtu::Mtu;

const WHILE_BUSY: Duration = Duration::from_millis(200);
/// Far inside any NAT's timeout.
const WHILE_IDLE: Duration = Duration::from_secs(2);
/// With two round trips, how long a probe and its repeats may go unanswered.
const TIMEOUT: Duration = Duration::from_millis(700);

pub(super) struct ValidatedPath {
    pub(super) to: SocketAddr,
    pub(super) mtu: Mtu,
    pub(super) since: Instant,
    /// When anything last came from there.
    pub(super) heard: Instant,
    pub(super) rtt: Duration,
    probed: Instant,
    unanswered_since: Option<Instant>,
}

impl ValidatedPath {
    pub(super) fn new(now: Instant, to: SocketAddr, rtt: Duration) -> Self {
        let mtu = Mtu::new(now, to.is_ipv6());
        Self { to, mtu, since: now, heard: now, rtt, probed: now, unanswered_since: None }
    }

    pub(super) fn answered(&mut self, now: Instant, rtt: Duration, size: usize) {
        (self.rtt, self.unanswered_since) = (rtt, None);
        self.mtu.passed(now, size);
    }

    pub(super) fn has_failed(&self, now: Instant) -> bool {
        self.fails_at().is_some_and(|at| now >= at)
    }

    /// Whether a probe is due, in which case it counts as sent.
    pub(super) fn take_probe(&mut self, now: Instant, busy: bool) -> bool {
        let due = now >= self.next_probe(busy);
        if due {
            self.probed = now;
            self.unanswered_since.get_or_insert(now);
        }
        due
    }

    pub(super) fn next_timer(&self, busy: bool) -> Instant {
        [self.fails_at(), self.mtu.next_timer(busy)]
            .into_iter()
            .flatten()
            .fold(self.next_probe(busy), Instant::min)
    }

    fn next_probe(&self, busy: bool) -> Instant {
        self.probed + if busy || self.unanswered_since.is_some() { WHILE_BUSY } else { WHILE_IDLE }
    }

    fn fails_at(&self) -> Option<Instant> {
        self.unanswered_since.map(|since| since + TIMEOUT + 2 * self.rtt)
    }
}
