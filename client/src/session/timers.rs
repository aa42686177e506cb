//! What falls due in a session, and when it gives up.

use std::time::{Duration, Instant};

use super::{Session, Status};
use crate::Ending;

/// Two keep-alives and a margin. A relay that answers PINGs may yet be forwarding nothing.
pub(crate) const SUSPECT_AFTER: Duration = Duration::from_secs(25);

const RELAY_TIMEOUT: Duration = Duration::from_secs(5);
const RELAY_TIMEOUT_WITH_TCP: Duration = Duration::from_secs(10);
const OPEN_TIMEOUT: Duration = Duration::from_secs(20);
/// Long enough for the other device to sleep through a few leases.
const PEER_TIMEOUT: Duration = Duration::from_secs(15 * 60);

impl Session {
    /// When to call [`Session::run_timers`]; `None` once the session is over.
    pub fn next_timer(&self) -> Option<Instant> {
        let channel = self.channel.next_timer().filter(|_| self.paths.has_any());
        let timers = [
            Some(self.paths.relay.next_timer()),
            Some(self.give_up_at()),
            channel,
            self.renewal.next_timer(),
            self.closing_at,
            self.maintenance_timer(),
        ];
        timers.into_iter().flatten().min().filter(|_| !self.is_over())
    }

    /// Does whatever has fallen due.
    pub fn run_timers(&mut self, now: Instant) {
        if self.is_over() {
            return;
        }
        if self.closing_at.is_some_and(|at| now >= at) {
            let ending = match (self.has_opened(), self.paths.relay.has_been_answered()) {
                (false, true) if self.bindings() > 0 => Ending::PeerGaveUp,
                (false, false) => Ending::RelayUnreachable,
                _ => Ending::Closed,
            };
            return self.finish(now, ending);
        }
        if now >= self.give_up_at() {
            let ending = match self.paths.relay.health.last_refusal() {
                _ if self.saw_wrong_key && !self.has_opened() => Ending::WrongPeer,
                _ if self.bindings() > 0 => Ending::PeerUnreachable,
                Some(code) => Ending::RelayRefused(code),
                None => Ending::RelayUnreachable,
            };
            return self.finish(now, ending);
        }
        let silent = self.has_opened() && now >= self.channel.last_heard() + SUSPECT_AFTER;
        if !std::mem::replace(&mut self.suspected, silent) && silent {
            self.paths.relay.health.mark_unfit();
        }
        self.paths.relay.run_timers(now);
        if self.paths.relay.health.take_renewal_request() {
            self.renewal.expedite(now);
        }
        self.renewal.set_silent(now, self.paths.relay.is_silent());
        self.renewal.run_timers(now);
        if let Some(mut new_relay) = self.paths.relay.probe(now) {
            self.channel.keepalive(now, &mut new_relay);
        }
        self.maintain(now);
        if self.paths.has_any() {
            self.channel.run_timers(now, &mut self.paths);
        }
    }

    fn give_up_at(&self) -> Instant {
        match self.status {
            Status::Opening if self.paths.relay.has_been_answered() => self.began + OPEN_TIMEOUT,
            Status::Opening if self.paths.relay.tcp.offered => self.began + RELAY_TIMEOUT_WITH_TCP,
            Status::Opening => self.began + RELAY_TIMEOUT,
            _ => self.channel.last_heard() + PEER_TIMEOUT,
        }
    }
}
