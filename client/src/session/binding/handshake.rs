//! Getting a new binding: HELLO, COOKIE, LEASE_PRESENT, and then LEASE_ACK or LEASE_REJECT.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::binding::{Presentation, Terms};
use wavry_protocol::packet::{self, Cookie, RejectCode};

use super::Binding;
use super::path::Path;
use crate::session::retry::Retry;

/// Unanswered repeats of a presentation before asking for a fresh cookie.
const REPEATS: u32 = 5;
const UNANSWERED_HELLOS: u32 = 2;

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
        match &mut self.handshake {
            Some(BindState::Hello(_)) if self.addresses.contains(&from) => {
                self.present(now, from, cookie)
            }
            Some(BindState::Present { to, presentation, newer_cookie, .. }) => {
                let differs = from == *to && cookie != presentation.cookie();
                *newer_cookie = differs.then_some(cookie).or(*newer_cookie);
            }
            _ => {
                if let Some(path) = self.path.as_mut().filter(|path| path.to == from) {
                    path.suspect(now, cookie);
                }
            }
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
        let works = self.is_answering_at(from);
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
        match &mut self.handshake {
            Some(BindState::Hello(retry)) if now >= retry.due => {
                // A renewal stays with the address that works. Otherwise the first to answer wins.
                let working = self
                    .path
                    .as_ref()
                    .filter(|path| path.is_answering() && self.addresses.contains(&path.to));
                let hello = packet::hello(self.presenter.role, self.presenter.session);
                for &to in
                    self.addresses.iter().filter(|&&to| working.is_none_or(|path| path.to == to))
                {
                    self.sender.outbox.push(to, &hello);
                }
                retry.tried(now, 1.0 - self.jitter.f64() / 4.0);
                // The relay may have gone, or moved to an address that only the master knows.
                if working.is_none() && retry.tries > UNANSWERED_HELLOS {
                    self.health.mark_unfit();
                }
            }
            Some(BindState::Present { to, presentation, retry, newer_cookie, refused })
                if now >= retry.due =>
            {
                if let Some(cookie) = newer_cookie.filter(|_| retry.tries >= 2) {
                    let to = *to;
                    return self.present(now, to, cookie);
                }
                if retry.tries >= REPEATS {
                    let to = *to;
                    if !self.health.has_refusals() && !self.is_answering_at(to) {
                        self.health.mark_unfit();
                    }
                    self.restart_handshake(now);
                    return self.drive_handshake(now);
                }
                *refused = false;
                self.sender.outbox.push(*to, presentation.datagram());
                retry.tried(now, 1.0 - self.jitter.f64() / 4.0);
            }
            _ => {}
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
        let (old, same_relay) = if moved { (previous, None) } else { (None, previous) };
        if moved && self.established {
            self.begin_migration(now, old, to);
        }
        self.path = Some(Path::new(now, to, terms.tag_key, same_relay));
        self.accepted_terms = self.observed.map(|observed| ([to, observed], terms.hard));
        self.handshake = None;
        self.health.on_bound();
        self.bindings += 1;
    }

    fn is_answering_at(&self, address: SocketAddr) -> bool {
        self.path.as_ref().is_some_and(|path| path.is_answering() && path.to == address)
    }
}
