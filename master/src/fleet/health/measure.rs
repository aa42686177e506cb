//! The traffic of a synthetic session, and what became of it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use wavry_client::session::MAX_UNSPLIT;

use crate::fleet::reputation::Outcome;

/// The sizes of the datagrams of one frame of video, of which the first is a key frame.
pub(super) fn frame(number: u32, rng: &mut fastrand::Rng) -> Vec<usize> {
    let mut sizes = vec![MAX_UNSPLIT; if number == 0 { rng.usize(8..16) } else { rng.usize(1..5) }];
    sizes.push(rng.usize(64..MAX_UNSPLIT));
    sizes
}

/// Both ends share one clock, so a datagram's time from one to the other is known.
#[derive(Default)]
pub(super) struct PacketLog {
    /// When each datagram left, until it arrives.
    sent: Vec<Option<Instant>>,
    delays: Vec<Duration>,
    /// Every FORWARD as it left. Noise would drop an altered one as if it had been lost.
    forwards: HashSet<Vec<u8>>,
    corrupted: bool,
    /// When each end's first HELLO left.
    hellos: [Option<Instant>; 2],
    /// The quickest of the relay's own answers, which travel as far as a datagram does.
    round_trip: Option<Duration>,
}

impl PacketLog {
    /// Makes a datagram of `size` bytes, which is at least 8, to be sent now.
    pub(super) fn datagram(&mut self, now: Instant, size: usize) -> Vec<u8> {
        let mut datagram = (self.sent.len() as u64).to_be_bytes().to_vec();
        datagram.resize(size, 0);
        self.sent.push(Some(now));
        datagram
    }

    pub(super) fn arrived(&mut self, now: Instant, datagram: &[u8]) {
        let number = datagram.first_chunk().map(|&number| u64::from_be_bytes(number) as usize);
        if let Some(sent) = number.and_then(|number| self.sent.get_mut(number)?.take()) {
            self.delays.push(now.saturating_duration_since(sent));
        }
    }

    pub(super) fn forward_left(&mut self, packet: &[u8]) {
        self.forwards.insert(packet.to_vec());
    }

    pub(super) fn forward_came(&mut self, packet: &[u8]) {
        self.corrupted |= !self.forwards.contains(packet);
    }

    pub(super) fn hello_left(&mut self, now: Instant, end: usize) {
        self.hellos[end].get_or_insert(now);
    }

    pub(super) fn cookie_came(&mut self, now: Instant, end: usize) {
        self.answered(self.hellos[end].map(|sent| now.saturating_duration_since(sent)));
    }

    pub(super) fn answered(&mut self, round_trip: Option<Duration>) {
        self.round_trip = self.round_trip.into_iter().chain(round_trip).min();
    }

    pub(super) fn is_complete(&self) -> bool {
        self.delays.len() == self.sent.len()
    }

    /// Percentiles keep a pause of the master's own from counting against the relay.
    pub(super) fn outcome(mut self) -> Outcome {
        self.delays.sort_unstable();
        let percentile =
            |n: usize| self.delays.get(self.delays.len() * n / 100).copied().unwrap_or_default();
        Outcome::Carried {
            loss: 1.0 - self.delays.len() as f64 / self.sent.len().max(1) as f64,
            delay: percentile(50),
            added_delay: percentile(50).saturating_sub(self.round_trip.unwrap_or_default()),
            jitter: percentile(90) - percentile(10),
            corrupted: self.corrupted,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Loss in percent, then added delay and jitter in milliseconds, on a path of 20 ms.
    fn measure(delay_ms: impl Fn(u64) -> Option<u64>) -> Option<[u128; 3]> {
        let (mut log, now) = (PacketLog::default(), Instant::now());
        for n in 0..100 {
            let datagram = log.datagram(now, 100);
            for ms in delay_ms(n).into_iter().flat_map(|ms| [ms, ms + 500]) {
                log.arrived(now + Duration::from_millis(ms), &datagram);
            }
        }
        log.answered(Some(Duration::from_millis(20)));
        match log.outcome() {
            Outcome::Carried { loss, added_delay, jitter, .. } => {
                Some([(loss * 100.0).round() as u128, added_delay.as_millis(), jitter.as_millis()])
            }
            _ => None,
        }
    }

    #[test]
    fn loss_delay_and_jitter_are_told_apart_and_one_pause_is_none_of_them() {
        assert_eq!(measure(|n| (n % 5 != 0).then_some(20)), Some([20, 0, 0]));
        assert_eq!(measure(|_| None), Some([100, 0, 0]));
        assert_eq!(measure(|_| Some(70)), Some([0, 50, 0]));
        assert_eq!(measure(|n| Some(20 + n)), Some([0, 50, 80]));
        assert_eq!(measure(|n| Some(if n < 5 { 900 } else { 20 })), Some([0, 0, 0]));
    }

    #[test]
    fn delay_is_added_to_the_quicker_of_a_pong_and_a_cookie() {
        let ms = Duration::from_millis;
        for (pong, cookie) in [(220, 20), (20, 220)] {
            let (mut log, now) = (PacketLog::default(), Instant::now());
            log.hello_left(now, 0);
            log.cookie_came(now + ms(cookie), 0);
            log.answered(Some(ms(pong)));
            let datagram = log.datagram(now, 100);
            log.arrived(now + ms(220), &datagram);
            assert!(matches!(log.outcome(), Outcome::Carried { delay, added_delay, .. }
                if (delay, added_delay) == (ms(220), ms(200))));
        }
    }

    #[test]
    fn a_packet_that_was_never_sent_is_corruption() {
        for (came, expected) in [(b"same", false), (b"sane", true)] {
            let mut log = PacketLog::default();
            log.forward_left(b"same");
            log.forward_came(came);
            let outcome = log.outcome();
            assert!(matches!(outcome, Outcome::Carried { corrupted, .. } if corrupted == expected));
        }
    }
}
