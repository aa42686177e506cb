//! Getting a new binding: HELLO, COOKIE, LEASE_PRESENT, and then LEASE_ACK or LEASE_REJECT.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::binding::{Presentation, Terms};
use wavry_protocol::packet::{self, Cookie, RejectCode};

use super::path::Path;
use super::{Binding, Leg, is_connection};
use crate::session::retry::Retry;

/// Unanswered repeats of a presentation before asking for a fresh cookie.
const REPEATS: u32 = 5;
const UNANSWERED_HELLOS: u32 = 2;
/// While a TCP connection is being made. It grows with each move, for a network that is slow.
const UNANSWERED_HELLOS_WITH_TCP: u32 = 4;

pub(super) enum BindState {
    Hello(Retry),
    Present {
        to: SocketAddr,
        presentation: Box<Presentation>,
        retry: Retry,
        /// A different cookie that has come since. It may be forged, so it waits its turn.
        newer_cookie: Option<Cookie>,
        /// Whether the last copy was refused, which may be forged too.
        refused: bool,
    },
}

impl BindState {
    pub(super) fn next_timer(&self) -> Instant {
        let (Self::Hello(retry) | Self::Present { retry, .. }) = self;
        retry.due
    }
}

impl Binding {
    pub(super) fn on_cookie(&mut self, now: Instant, from: SocketAddr, cookie: Cookie) {
        let is_current = self.is_current(from);
        let only_tcp = self.only_target(now).filter(|&only| is_connection(only));
        match &mut self.handshake {
            Some(BindState::Hello(_)) if is_current && only_tcp.is_none_or(|only| only == from) => {
                self.present(now, from, cookie)
            }
            Some(BindState::Present { to, presentation, newer_cookie, .. }) if *to == from => {
                let differs = cookie != presentation.cookie();
                *newer_cookie = differs.then_some(cookie).or(*newer_cookie);
            }
            _ => match self.path.as_mut().filter(|path| path.to == from) {
                Some(path) => path.suspect(now, cookie),
                None if is_current && !is_connection(from) => {
                    self.on_trial_cookie(now, from, cookie)
                }
                None => {}
            },
        }
    }

    pub(super) fn on_ack(&mut self, now: Instant, datagram: &[u8]) {
        if let Some(BindState::Present { to, presentation, .. }) = &mut self.handshake
            && let Ok(terms) = presentation.finish(datagram)
        {
            let to = *to;
            self.accepted(now, to, terms);
        }
    }

    pub(super) fn on_reject(&mut self, from: SocketAddr, cookie: Cookie, code: RejectCode) {
        let works = self.works_despite(from);
        if let Some(BindState::Present { presentation, retry, refused, .. }) = &mut self.handshake
            && cookie == presentation.cookie()
            && !*refused
        {
            *refused = true;
            let excess = self.health.on_refused(code, works);
            // Each refusal costs the relay public-key work, and may count against us.
            retry.due += Duration::from_secs(excess.min(8).into());
        }
    }

    /// Sends whatever the handshake is due to send.
    pub(super) fn drive_handshake(&mut self, now: Instant) {
        let Some(BindState::Hello(retry) | BindState::Present { retry, .. }) = &self.handshake
        else {
            return;
        };
        if now < retry.due {
            return;
        }
        let (only, is_working) = (self.only_target(now), self.working().is_some());
        // UDP has had a short start, and TCP now races it.
        let is_heard =
            self.health.has_refusals() && (self.heard_udp || self.tcp.connection.is_some());
        self.tcp.wanted |= retry.tries > 0 && only.is_none() && !is_heard;
        match &mut self.handshake {
            Some(BindState::Hello(retry)) => {
                let hello = packet::hello(self.presenter.role, self.presenter.session);
                let local = self.local.iter().filter(|_| retry.tries > 0);
                let all = self.addresses.iter().chain(local).copied().chain(self.tcp.address());
                for to in all.filter(|&to| only.is_none_or(|only| only == to)) {
                    self.sender.outbox.push(to, &hello);
                }
                retry.tried(now, 1.0 - self.jitter.f64() / 4.0);
                // The relay may have gone, or moved to an address that only the master knows.
                let patience = match self.tcp.has_hope() {
                    true => UNANSWERED_HELLOS_WITH_TCP + 2 * self.tcp.moves.min(4),
                    false => UNANSWERED_HELLOS,
                };
                if !is_working && retry.tries > patience {
                    self.health.mark_unfit();
                }
            }
            Some(BindState::Present { to, presentation, retry, newer_cookie, refused }) => {
                if let Some(cookie) = newer_cookie.filter(|_| retry.tries >= 2) {
                    let to = *to;
                    return self.present(now, to, cookie);
                }
                if retry.tries >= REPEATS {
                    let to = *to;
                    if !self.health.has_refusals() && !self.works_despite(to) {
                        self.health.mark_unfit();
                    }
                    self.restart_handshake(now);
                    return self.drive_handshake(now);
                }
                *refused = false;
                self.sender.outbox.push(*to, presentation.datagram());
                retry.tried(now, 1.0 - self.jitter.f64() / 4.0);
            }
            None => {}
        }
    }

    pub(super) fn present(&mut self, now: Instant, to: SocketAddr, cookie: Cookie) {
        self.attempt += 1;
        match self.presenter.present(cookie, self.attempt, self.lease.expose()) {
            Ok(presentation) => {
                let (presentation, retry) = (Box::new(presentation), Retry::at(now));
                self.handshake = Some(BindState::Present {
                    to,
                    presentation,
                    retry,
                    newer_cookie: None,
                    refused: false,
                });
                self.drive_handshake(now);
            }
            Err(_) => self.health.on_oversized_lease(),
        }
    }

    fn accepted(&mut self, now: Instant, to: SocketAddr, terms: Terms) {
        let previous = self.path.take();
        let moved =
            previous.as_ref().is_some_and(|path| path.to != to && path.key != terms.tag_key);
        // UDP is blocked here, so the last relay could not have been heard.
        self.last_is_blameless |=
            is_connection(to) && previous.as_ref().is_none_or(|path| !is_connection(path.to));
        let (old, same_relay) = if moved { (previous, None) } else { (None, previous) };
        if moved && self.established {
            self.begin_migration(now, old, to);
        }
        self.path = Some(Path::new(now, to, terms.tag_key, same_relay));
        let observed = self.observed.filter(|_| !is_connection(to));
        self.accepted_terms = Some((Leg { relay: to, observed }, terms.hard));
        self.tcp.on_bound(now, to);
        self.handshake = None;
        self.health.on_bound();
        self.bindings += 1;
    }

    /// A renewal stays with the address that works, and a new connection has a moment to itself.
    /// Otherwise the first of the relay's addresses to answer wins.
    fn only_target(&self, now: Instant) -> Option<SocketAddr> {
        self.working().or(self.tcp.fresh(now))
    }

    /// Whether the session has a way through the relay, though a presentation at `address` fails.
    fn works_despite(&self, address: SocketAddr) -> bool {
        self.working().is_some()
            || self.path.as_ref().is_some_and(|path| path.is_answering() && path.to == address)
    }
}
