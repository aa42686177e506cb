//! Finding the largest packet that a path carries, and noticing when that shrinks. ICMP is often
//! filtered and can be forged, so only answered probes count.

use std::time::{Duration, Instant};

/// The UDP payload that every path is assumed to carry.
pub(super) const BASE: usize = 1200;
/// What is left of common link sizes, over IPv6 and IPv4: the IPv6 minimum, tunnels of 1,400 and
/// 1,420, mobile networks, PPPoE and Ethernet.
const PLATEAUS: [usize; 10] = [1232, 1252, 1300, 1352, 1372, 1392, 1412, 1444, 1452, 1464];
const ETHERNET: usize = 1500;
const SEARCH_ROUNDS: u32 = 2;
/// Enough that a lossy path is seldom taken for a narrow one.
const MISSES: u32 = 4;
const CHECK_EVERY: Duration = Duration::from_secs(1);
const RAISE_AFTER: Duration = Duration::from_secs(60);
const RAISE_SOONEST: Duration = Duration::from_secs(5);

enum Phase {
    Fresh,
    Searching { rounds_left: u32 },
    Watching { misses: u32, raise_at: Instant },
    Fixed,
}

pub(super) struct Mtu {
    size: usize,
    top: usize,
    phase: Phase,
    due: Instant,
    /// Whether a probe of `size` has been answered.
    proved: bool,
    /// How many searches in a row have ended without one, and whether the last is still to be told.
    failures: u32,
    failed: bool,
}

impl Mtu {
    pub(super) fn new(now: Instant, ipv6: bool) -> Self {
        let top = ETHERNET - if ipv6 { 48 } else { 28 };
        Self {
            size: BASE,
            top,
            phase: Phase::Fresh,
            due: now,
            proved: false,
            failures: 0,
            failed: false,
        }
    }

    /// TCP carries any size, and a probe that its queue has dropped would say otherwise.
    pub(super) fn of_connection(now: Instant) -> Self {
        let ipv4 = Self::new(now, false);
        Self { size: ipv4.top, phase: Phase::Fixed, ..ipv4 }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// An idle path is searched once, and then left alone.
    pub(super) fn next_timer(&self, busy: bool) -> Option<Instant> {
        match self.phase {
            Phase::Fixed => None,
            Phase::Watching { misses: 0, .. } if !busy => None,
            _ => Some(self.due),
        }
    }

    /// The sizes to probe with now.
    pub(super) fn poll(&mut self, now: Instant, rtt: Option<Duration>, busy: bool) -> Vec<usize> {
        if self.next_timer(busy).is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.due = now + 2 * rtt.unwrap_or_default() + Duration::from_millis(150);
        match &mut self.phase {
            Phase::Searching { rounds_left } if *rounds_left > 0 && self.size < self.top => {
                *rounds_left -= 1;
                let plateaus =
                    PLATEAUS.into_iter().filter(|&plateau| plateau < self.top).chain([self.top]);
                let base = (!self.proved).then_some(BASE);
                return base.into_iter().chain(plateaus.filter(|&it| it > self.size)).collect();
            }
            Phase::Searching { .. } => {
                self.failed = !self.proved;
                self.failures = if self.failed { self.failures.saturating_add(1) } else { 0 };
                // A stall can take a whole search, so the first to fail is repeated at once.
                if self.failures != 1 {
                    self.phase = Phase::Watching { misses: 0, raise_at: now + RAISE_AFTER };
                    self.due = now + CHECK_EVERY;
                    return Vec::new();
                }
            }
            Phase::Watching { misses: MISSES.., .. } => (self.size, self.proved) = (BASE, false),
            Phase::Watching { misses: 0, raise_at } if now >= *raise_at && self.size < self.top => {
            }
            Phase::Watching { raise_at, .. } if self.size == BASE => {
                self.due = *raise_at;
                return Vec::new();
            }
            Phase::Watching { misses, .. } => {
                *misses += 1;
                return vec![self.size];
            }
            Phase::Fresh | Phase::Fixed => {}
        }
        // Most paths take the top size, so it is tried alone first.
        self.phase = Phase::Searching { rounds_left: SEARCH_ROUNDS };
        vec![self.top]
    }

    /// If a search has just found that not even [`BASE`] gets through, how many in a row have.
    pub(super) fn take_failure(&mut self) -> Option<u32> {
        std::mem::take(&mut self.failed).then_some(self.failures)
    }

    /// Another path carries more, so this one may too. It is searched again, unless it just was.
    pub(super) fn hurry(&mut self, now: Instant) {
        if let Phase::Watching { misses: 0, raise_at } = &mut self.phase
            && *raise_at + RAISE_SOONEST < now + RAISE_AFTER
        {
            (*raise_at, self.due) = (now, now);
        }
    }

    /// A probe of `size` bytes was answered.
    pub(super) fn passed(&mut self, now: Instant, size: usize) {
        if size < self.size || size > self.top {
            return;
        }
        (self.size, self.proved) = (size, true);
        if let Phase::Watching { misses, .. } = &mut self.phase {
            (*misses, self.due) = (0, now + CHECK_EVERY);
        }
    }
}
