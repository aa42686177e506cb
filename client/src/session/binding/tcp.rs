//! When to want a TCP connection to the relay, and when to go back to UDP.
//!
//! Whoever drives the session makes the connections. Each has an address that no packet can come
//! from, so that the rest of the session treats it as one more of the relay's.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use wavry_protocol::packet::{self, Cookie};

use super::Binding;
use crate::session::mtu;

/// How long a new connection has to itself.
const FRESH: Duration = Duration::from_secs(2);
const SHORT_LIVED: u32 = 3;
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// HELLOs in a row that must be answered before UDP is believed.
const TRIAL_HELLOS: u8 = 4;
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// UDP that lasted this long was not part of a loop of failures.
const STEADY: Duration = Duration::from_secs(60);

pub(crate) fn is_connection(address: SocketAddr) -> bool {
    address.ip().to_canonical() == Ipv4Addr::BROADCAST
}

#[derive(Default)]
pub(in crate::session) struct Tcp {
    /// Whether the relay has it.
    pub(in crate::session) offered: bool,
    pub(super) wanted: bool,
    /// Whether the last try to connect failed.
    pub(in crate::session) failed: bool,
    /// The newest connection to the present relay, and when it opened.
    pub(super) connection: Option<(SocketAddr, Instant)>,
    /// Whether the session asked to leave, was given the same relay, and is not yet bound again.
    pub(super) was_kept: bool,
    /// Whether the session has left a relay that has no TCP because its UDP was too narrow.
    pub(super) sought: bool,
    count: u16,
    /// How many connections in a row have closed while they were fresh.
    short_lived: u32,
    /// How many relays the session has left since it was last bound.
    pub(super) moves: u32,
    /// When to try UDP next, and how many of the last try's HELLOs have been answered.
    next_trial: Option<Instant>,
    answered: Option<u8>,
    pause: Duration,
    returned: Option<Instant>,
}

impl Tcp {
    pub(super) fn address(&self) -> Option<SocketAddr> {
        self.connection.map(|(address, _)| address)
    }

    pub(super) fn fresh(&self, now: Instant) -> Option<SocketAddr> {
        self.connection.filter(|&(_, opened)| now < opened + FRESH).map(|(address, _)| address)
    }

    /// Whether TCP may yet reach a relay that has not answered.
    pub(super) fn has_hope(&self) -> bool {
        self.offered && !self.failed
    }

    pub(super) fn on_bound(&mut self, now: Instant, to: SocketAddr) {
        (self.wanted, self.was_kept, self.moves) = (false, false, 0);
        if !is_connection(to) {
            (self.connection, self.answered) = (None, None);
            self.returned = self.next_trial.take().map(|_| now).or(self.returned);
        } else if self.next_trial.is_none() {
            if self.returned.take().is_none_or(|at| now >= at + STEADY) {
                self.pause = FIRST_PAUSE;
            }
            self.next_trial = Some(now + self.pause);
        }
    }
}

impl Binding {
    pub(in crate::session) fn wants_connection(&self) -> bool {
        self.tcp.offered && self.tcp.wanted
    }

    pub(in crate::session) fn is_on_tcp(&self) -> bool {
        self.path.as_ref().is_some_and(|path| is_connection(path.to))
    }

    /// Whether another relay, too, would have to be reached by TCP. If the master has just kept the
    /// session at a relay that fails it, any other is worth a try.
    pub(in crate::session) fn needs_tcp(&self, for_peer: bool) -> bool {
        (for_peer || self.is_on_tcp() || !self.heard_udp) && !self.tcp.was_kept
    }

    /// Returns the address of a connection that has just opened, unless it is wanted no more.
    pub(in crate::session) fn on_connected(&mut self, now: Instant) -> Option<SocketAddr> {
        if !std::mem::take(&mut self.tcp.wanted) {
            return None;
        }
        // The last has had its time and bound nothing, so the relay takes connections and no more.
        let is_idle = |last| self.paths().all(|path| path.to != last);
        if self.tcp.address().is_some_and(is_idle)
            && self.tcp.fresh(now).is_none()
            && !self.health.has_refusals()
        {
            self.health.mark_unfit();
        }
        self.tcp.count = self.tcp.count.wrapping_add(1);
        let address = (Ipv4Addr::BROADCAST, self.tcp.count).into();
        (self.tcp.connection, self.tcp.failed) = (Some((address, now)), false);
        self.restart_handshake(now);
        Some(address)
    }

    pub(in crate::session) fn on_disconnected(&mut self, now: Instant, address: SocketAddr) {
        let was_fresh = self.tcp.fresh(now) == Some(address);
        let was_newest = self.tcp.connection.take_if(|(newest, _)| *newest == address).is_some();
        if let Some(path) = self.paths_mut().find(|path| path.to == address) {
            path.closed = true;
        }
        let is_needless = match was_newest {
            true => self.working().is_some(),
            false => self.has_path() || self.handshake.is_some(),
        };
        if is_needless {
            return;
        }
        self.tcp.short_lived = if was_fresh { self.tcp.short_lived.saturating_add(1) } else { 0 };
        if self.tcp.short_lived >= SHORT_LIVED {
            self.health.mark_unfit();
        }
        // The first time it is replaced at once. After that, only once a HELLO has gone unanswered.
        let pause = RECONNECT_PAUSE * self.tcp.short_lived.saturating_sub(1).min(5).pow(2);
        self.tcp.wanted |= pause.is_zero();
        self.restart_handshake(now + pause);
    }

    pub(in crate::session) fn on_connect_failed(&mut self) {
        self.tcp.failed = true;
        // Its connection has closed and it takes no other, so it has stopped.
        if self.is_on_tcp() && !self.has_path() {
            self.health.mark_unfit();
        }
    }

    /// UDP passes the handshake and PINGs, and nothing as large as data in so many `searches`.
    pub(in crate::session) fn on_too_narrow(&mut self, searches: u32) {
        if let Some(path) = self.path.as_mut().filter(|_| self.tcp.offered) {
            (path.narrow, self.tcp.wanted, self.tcp.sought) = (true, true, false);
        } else if searches > 1
            && self.working().is_some()
            && !std::mem::replace(&mut self.tcp.sought, true)
        {
            // If the next relay has no TCP either, then none has.
            self.heard_udp = false;
            self.health.mark_unfit();
        }
    }

    /// Something has come through a connection, if only an acknowledgement.
    pub(in crate::session) fn on_connection_alive(&mut self, address: SocketAddr) {
        if let Some(path) = self.path.as_mut().filter(|path| path.to == address) {
            path.watch.extend();
        }
    }

    pub(in crate::session) fn uses_connection(&self, address: SocketAddr) -> bool {
        self.tcp.address() == Some(address) || self.paths().any(|path| path.to == address)
    }

    pub(super) fn next_udp_trial(&self) -> Option<Instant> {
        self.tcp.next_trial.filter(|_| self.may_try_udp())
    }

    pub(super) fn try_udp(&mut self, now: Instant) {
        if self.next_udp_trial().is_some_and(|due| now >= due) {
            (self.tcp.next_trial, self.tcp.answered) = (Some(now + self.tcp.pause), Some(0));
            for to in [&self.addresses[..], &self.local].concat() {
                self.send_trial_hello(to);
            }
        }
    }

    /// A COOKIE has come by UDP, and no handshake was waiting for it.
    pub(super) fn on_trial_cookie(&mut self, now: Instant, from: SocketAddr, cookie: Cookie) {
        let Some(answered) = self.tcp.answered.filter(|_| self.may_try_udp()) else {
            return;
        };
        self.tcp.answered = Some(answered + 1).filter(|&answered| answered < TRIAL_HELLOS);
        if self.tcp.answered.is_some() {
            return self.send_trial_hello(from);
        }
        self.tcp.pause = (self.tcp.pause * 3).min(LONGEST_PAUSE);
        self.tcp.next_trial = Some(now + self.tcp.pause);
        self.present(now, from, cookie);
    }

    fn may_try_udp(&self) -> bool {
        self.handshake.is_none() && self.working().is_some_and(is_connection)
    }

    /// It is as large as data, since some networks let only small datagrams through.
    fn send_trial_hello(&mut self, to: SocketAddr) {
        let mut hello = packet::hello(self.presenter.role, self.presenter.session).to_vec();
        hello.resize(mtu::BASE, 0);
        self.sender.outbox.push(to, &hello);
    }
}
