//! Noticing, from the traffic itself, that the relay has gone.
//!
//! While data flows, a short silence draws PINGs. The relay is taken for gone only when those of
//! more than 200 ms have all gone unanswered, since Wi-Fi often stalls for that long.

use std::time::{Duration, Instant};

/// The silence that draws the first PING, after a packet came and after one left.
const AFTER_ARRIVAL: Duration = Duration::from_millis(40);
const AFTER_DEPARTURE: Duration = Duration::from_millis(80);
const REPEAT: Duration = Duration::from_millis(20);
/// From the first PING to the last. TCP may take 200 ms more than once over one lost segment.
const SPAN: Duration = Duration::from_millis(220);
const SPAN_OVER_TCP: Duration = Duration::from_millis(700);
const MARGIN: Duration = Duration::from_millis(30);

#[derive(Default)]
pub(super) struct Watch {
    due: Option<Instant>,
    pings: u32,
    /// The sum of the waits as they were planned, so that a pause of this program does not count.
    waited: Duration,
    last_is_sent: bool,
    had_cookie: bool,
    pub(super) silent: bool,
}

impl Watch {
    pub(super) fn on_departure(&mut self, now: Instant) {
        if !self.silent {
            self.due.get_or_insert(now + AFTER_DEPARTURE);
        }
    }

    /// `more` says whether it was part of a flow, which should go on.
    pub(super) fn on_arrival(&mut self, now: Instant, more: bool) {
        *self = Self { due: more.then(|| now + AFTER_ARRIVAL), ..Self::default() };
    }

    /// The relay may be there, and this end have to bind again. A COOKIE can be forged, so only
    /// the first counts.
    pub(super) fn on_cookie(&mut self) {
        if !self.had_cookie {
            *self = Self { had_cookie: true, ..Self::default() };
        }
    }

    /// The relay is there, though it has not answered: a full queue may be dropping the PINGs.
    pub(super) fn extend(&mut self) {
        (self.waited, self.last_is_sent, self.silent) = (Duration::ZERO, false, false);
    }

    /// Whether a PING has had time to be answered, and has not been.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.silent || self.pings > 1
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.due
    }

    /// Whether a PING is due, in which case it counts as sent.
    pub(super) fn poll(&mut self, now: Instant, rtt: Duration, over_tcp: bool) -> bool {
        if self.due.take_if(|due| now >= *due).is_none() {
            return false;
        }
        self.silent = self.last_is_sent;
        if self.silent {
            return false;
        }
        // A stall also takes the answers to PINGs that left a round trip before it.
        let span = if over_tcp { SPAN_OVER_TCP } else { SPAN } + rtt.min(SPAN);
        self.last_is_sent = self.waited >= span;
        let wait = match self.pings {
            _ if self.last_is_sent => rtt + MARGIN,
            0 => (rtt + REPEAT).min(SPAN),
            _ => REPEAT,
        };
        (self.due, self.waited) = (Some(now + wait), self.waited + wait);
        self.pings = self.pings.saturating_add(1);
        true
    }
}
