//! An accepted binding, and whether it still works.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::packet::Cookie;
use wavry_protocol::{ReplayWindow, TagKey, WindowSize, random_bytes};

use super::watch::Watch;

const HEARD_NOTHING: Duration = Duration::from_secs(1);
const SENT_NOTHING: Duration = Duration::from_secs(10);
const UNANSWERED_PINGS: u32 = 3;
const TIMED_PINGS: usize = 64;
/// After a PONG has shown a COOKIE to be false, more of them are ignored for this long.
const COOKIE_PAUSE: Duration = Duration::from_millis(100);

/// What has fallen due. A PING goes with each.
pub(super) enum Due {
    Ping,
    /// A PING drew a COOKIE and no PONG.
    Present(Cookie),
    /// Three PINGs drew nothing.
    Hello,
}

pub(super) struct Path {
    pub(super) to: SocketAddr,
    pub(super) key: TagKey,
    window: ReplayWindow,
    /// The relay has unbound this peer. The window is kept, for the key may be given again.
    pub(super) closed: bool,
    pub(super) sent: Instant,
    heard: Instant,
    /// When the PING that awaits a PONG left. The watch's are not counted here.
    ping: Option<Instant>,
    /// When to check the path whatever is heard or sent.
    check_at: Option<Instant>,
    unanswered: u32,
    suspicion: Option<Cookie>,
    cookies_ignored_until: Instant,
    pub(super) rtt: Option<Duration>,
    pub(super) stops_at: Option<Instant>,
    pub(super) watch: Watch,
    /// The latest PINGs, newest first: a nonce, and when it left.
    pings: VecDeque<(u64, Instant)>,
    /// Whether it passes only small packets.
    pub(super) narrow: bool,
}

impl Path {
    /// A path to be checked at once. The relay's counter restarts exactly when the key changes.
    pub(super) fn new(now: Instant, to: SocketAddr, key: TagKey, previous: Option<Self>) -> Self {
        let rtt = previous.as_ref().filter(|path| path.to == to).and_then(|path| path.rtt);
        let same = previous.filter(|path| path.key == key);
        let (window, stops_at) = same.map(|path| (path.window, path.stops_at)).unwrap_or_default();
        Self {
            to,
            key,
            window,
            closed: false,
            sent: now,
            heard: now,
            ping: None,
            check_at: Some(now),
            unanswered: 0,
            suspicion: None,
            cookies_ignored_until: now,
            rtt,
            stops_at,
            watch: Watch::default(),
            pings: VecDeque::new(),
            narrow: false,
        }
    }

    pub(super) fn is_answering(&self) -> bool {
        !self.closed && self.unanswered < UNANSWERED_PINGS
    }

    pub(super) fn authenticates(&mut self, seq: u64, datagram: &[u8]) -> bool {
        self.key.verifies(datagram) && self.window.accept(seq, WindowSize::DEFAULT)
    }

    pub(super) fn is_newest(&self, seq: u64) -> bool {
        seq == self.window.highest()
    }

    /// Whether it answers, by the watch's quicker judgement too.
    pub(super) fn is_healthy(&self) -> bool {
        self.is_answering() && !self.watch.silent && !self.narrow
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        !self.is_answering() || self.watch.is_in_doubt()
    }

    pub(super) fn heard(&mut self, now: Instant, more: bool) {
        self.heard = now;
        self.watch.on_arrival(now, more);
    }

    pub(super) fn likely_rtt(&self) -> Duration {
        self.rtt.unwrap_or(Duration::from_millis(100)).min(2 * HEARD_NOTHING)
    }

    /// A COOKIE came unasked. Either the relay has lost this binding, or it is forged.
    pub(super) fn suspect(&mut self, now: Instant, cookie: Cookie) {
        self.watch.on_cookie();
        if now >= self.cookies_ignored_until {
            self.suspicion = Some(cookie);
            if self.ping.is_none() {
                self.check_at = Some(now);
            }
        }
    }

    pub(super) fn on_ping_sent(&mut self, now: Instant) {
        (self.ping, self.check_at) = (Some(now), None);
    }

    /// The nonce for a new PING. The relay cannot guess it, and so cannot seem nearer than it is.
    pub(super) fn nonce(&mut self, now: Instant) -> u64 {
        let nonce = u64::from_be_bytes(random_bytes());
        self.pings.truncate(TIMED_PINGS - 1);
        self.pings.push_front((nonce, now));
        nonce
    }

    pub(super) fn on_pong(&mut self, now: Instant, nonce: u64) {
        if let Some(index) = self.pings.iter().position(|&(sent, _)| sent == nonce) {
            self.rtt = Some(now.saturating_duration_since(self.pings[index].1));
            self.pings.truncate(index);
        }
        (self.unanswered, self.ping) = (0, None);
        self.heard(now, false);
        if self.suspicion.take().is_some() {
            self.cookies_ignored_until = now + COOKIE_PAUSE;
        }
    }

    pub(super) fn next_timer(&self) -> Instant {
        match self.ping {
            Some(sent) if self.unanswered >= UNANSWERED_PINGS => sent + HEARD_NOTHING,
            Some(sent) => sent + self.pong_wait(),
            None => {
                self.check_at.unwrap_or((self.heard + HEARD_NOTHING).min(self.sent + SENT_NOTHING))
            }
        }
    }

    pub(super) fn poll(&mut self, now: Instant) -> Option<Due> {
        if now < self.next_timer() {
            return None;
        }
        if self.ping.is_none() {
            return Some(Due::Ping);
        }
        self.unanswered = self.unanswered.saturating_add(1);
        Some(match self.suspicion.take() {
            Some(cookie) => Due::Present(cookie),
            None if self.unanswered >= UNANSWERED_PINGS => Due::Hello,
            None => Due::Ping,
        })
    }

    /// Two round trips and a margin. With no COOKIE to suggest a fault it is slower to conclude
    /// one, since a peer may present only ten times a minute.
    fn pong_wait(&self) -> Duration {
        let margin = Duration::from_millis(if self.suspicion.is_some() { 30 } else { 250 });
        (2 * self.likely_rtt() + margin).min(2 * HEARD_NOTHING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_answer_to_a_ping_that_was_sent_is_timed() {
        let (now, rtt) = (Instant::now(), Duration::from_millis(30));
        let mut path = Path::new(now, ([192, 0, 2, 1], 1).into(), TagKey::generate(), None);
        let nonce = path.nonce(now);
        path.on_pong(now, nonce ^ 1);
        assert_eq!(path.rtt, None);
        path.on_pong(now + rtt, nonce);
        path.on_pong(now + 9 * rtt, nonce);
        assert_eq!(path.rtt, Some(rtt));
    }
}
