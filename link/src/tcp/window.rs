//! How many bytes may be on their way, so that none of them is held up for long.
//!
//! An acknowledgement shows how fast the path delivers: what was on its way when a message left
//! has all arrived within that message's round trip. The window is what arrives, at that rate, in
//! the shortest round trip and a little more.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use wavry_protocol::packet::MAX_LEN;

use super::framing::Violation;

/// The delay that queues on the way may add.
const MAX_QUEUEING_MS: u64 = 60;
const FLOOR: usize = 12 << 10;
const INITIAL: usize = 64 << 10;
/// 100 Mbit/s over a round trip of 300 ms.
const MAX_WINDOW: usize = 4 << 20;
/// Messages that leave this close together are timed as one.
const GRAIN: Duration = Duration::from_millis(2);
const TIMED: usize = 256;

struct Sent {
    /// How many bytes had been sent with this message, and how many were then on their way.
    end: u64,
    flight: usize,
    at: Instant,
}

pub(super) struct Window {
    size: usize,
    sent: u64,
    acknowledged: u64,
    /// The round trip with nothing queued.
    base: Option<Duration>,
    timed: VecDeque<Sent>,
}

impl Window {
    pub(super) fn new() -> Self {
        Self { size: INITIAL, sent: 0, acknowledged: 0, base: None, timed: VecDeque::new() }
    }

    /// How much the next message may hold. A quarter at most, since none of it can be read until
    /// all of it has come.
    pub(super) fn room(&self) -> usize {
        self.size.saturating_sub(self.flight()).min(self.size / 4)
    }

    pub(super) fn on_sent(&mut self, now: Instant, len: usize) {
        self.sent += len as u64;
        let (end, flight, has_room) = (self.sent, self.flight(), self.timed.len() < TIMED);
        match self.timed.back_mut() {
            Some(last) if now < last.at + GRAIN => (last.end, last.flight) = (end, flight),
            _ if has_room => self.timed.push_back(Sent { end, flight, at: now }),
            _ => {}
        }
    }

    /// `count` is the other end's count of bytes, modulo 2^32.
    pub(super) fn on_ack(&mut self, now: Instant, count: u32) -> Result<(), Violation> {
        let more = count.wrapping_sub(self.acknowledged as u32) as usize;
        if more > self.flight() {
            return Err(Violation("an acknowledgement of bytes that were never sent"));
        }
        self.acknowledged += more as u64;
        let arrived =
            std::iter::from_fn(|| self.timed.pop_front_if(|it| it.end <= self.acknowledged));
        if let Some(Sent { flight, at, .. }) = arrived.last() {
            self.resize(flight, now.saturating_duration_since(at).max(Duration::from_micros(1)));
        }
        Ok(())
    }

    fn resize(&mut self, flight: usize, rtt: Duration) {
        let queueing = Duration::from_millis(MAX_QUEUEING_MS);
        let base = match self.base {
            // Next to nothing of ours was queued, so the path itself may have grown longer.
            Some(base) if rtt > base && flight <= FLOOR + MAX_LEN => {
                base + (rtt - base).min(queueing) / 8
            }
            Some(base) => base.min(rtt),
            None => rtt,
        };
        self.base = Some(base);
        let ideal = (flight as f64 * (base + queueing).div_duration_f64(rtt)) as usize;
        let size = match ideal < flight {
            // After a stall the rate seems to be next to none, and is not.
            true => ideal.max(flight / 2),
            false => ideal.min(2 * flight).max(self.size),
        };
        self.size = size.clamp(FLOOR, MAX_WINDOW);
    }

    fn flight(&self) -> usize {
        (self.sent - self.acknowledged) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prompt_acknowledgements_open_the_window_only_so_far() {
        let (mut window, mut now) = (Window::new(), Instant::now());
        for _ in 0..20 {
            while window.room() > 0 {
                window.on_sent(now, window.room());
            }
            now += Duration::from_millis(1);
            window.on_ack(now, window.sent as u32).unwrap();
        }
        assert_eq!(window.size, MAX_WINDOW);
    }

    #[test]
    fn a_peer_that_acknowledges_nothing_has_only_so_many_messages_timed() {
        let (mut window, began) = (Window::new(), Instant::now());
        (0..1000).for_each(|n| window.on_sent(began + GRAIN * n, 22));
        assert_eq!(window.timed.len(), TIMED);
    }
}
