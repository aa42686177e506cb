//! The two ends' running exchange: it times the round trip, and tells each what the other's leg
//! to the relay carries.

use std::time::{Duration, Instant};

use super::channel::Echo;

const WHILE_BUSY: Duration = Duration::from_secs(1);
const WHILE_IDLE: Duration = Duration::from_secs(10);
/// For a change that the other end has not acknowledged.
const REPEAT: Duration = Duration::from_millis(250);
const REPEATS: u32 = 4;

#[derive(Default)]
pub(super) struct Echoes {
    /// The last request, and when it left.
    asked: Option<(Echo, Instant)>,
    /// How many in a row have said the same and had no reply.
    unanswered: u32,
    pub(super) rtt: Option<Duration>,
}

impl Echoes {
    /// `None` if a request is due at once, since `own` has changed.
    pub(super) fn next_timer(&self, own: &Echo) -> Option<Instant> {
        let (_, at) =
            self.asked.as_ref().filter(|(said, _)| (said.leg, said.tcp) == (own.leg, own.tcp))?;
        Some(match self.unanswered {
            1..=REPEATS => *at + REPEAT + 2 * self.rtt.unwrap_or(REPEAT),
            _ if own.busy => *at + WHILE_BUSY,
            _ => *at + WHILE_IDLE,
        })
    }

    /// The request to send now, if one is due.
    pub(super) fn poll(&mut self, now: Instant, own: Echo) -> Option<Echo> {
        match self.next_timer(&own) {
            Some(due) if now < due => return None,
            Some(_) => self.unanswered = self.unanswered.saturating_add(1),
            None => self.unanswered = 1,
        }
        let number = self.asked.map_or(0, |(last, _)| last.number.wrapping_add(1));
        Some(self.asked.insert((Echo { number, ..own }, now)).0)
    }

    pub(super) fn replied(&mut self, now: Instant, number: u32) {
        if let Some((_, at)) = self.asked.filter(|(asked, _)| asked.number == number) {
            (self.rtt, self.unanswered) = (Some(now.saturating_duration_since(at)), 0);
        }
    }
}
