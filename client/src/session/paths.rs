//! The ways to the other device, and which of them a packet takes.

use std::net::SocketAddr;
use std::time::Instant;

use wavry_protocol::packet::BODY_OFFSET;

use super::binding::{Binding, Leg, is_connection};
use super::cap::Cap;
use super::channel::{self, Carrier, filled};
use super::direct::{Direct, Proved};
use super::mtu::{self, Mtu};
use super::outbox::{Outbox, Unbatched};
use super::selection::{Alternative, Choice, Probes, Selection};

/// Where packets go: straight to an address with its MTU, through the relay, or both.
#[derive(Clone, Copy)]
enum Route {
    Direct(SocketAddr, usize),
    Relayed,
    Both(SocketAddr, usize),
}

pub(super) struct Paths {
    pub(super) relay: Binding,
    pub(super) direct: Direct,
    /// What passes between this end and the relay, and between the relay and the other end.
    pub(super) leg: Mtu,
    pub(super) peer_leg: usize,
    pub(super) peer_is_on_tcp: bool,
    /// Between which `leg` was measured.
    ends: Option<Leg>,
    pub(super) selection: Selection,
    /// Whether the direct path was in doubt when the time was last known.
    doubt: bool,
    pub(super) cap: Option<Cap>,
    pub(super) bytes_sent: u64,
}

impl Paths {
    pub(super) fn new(now: Instant, relay: Binding) -> Self {
        Self {
            relay,
            direct: Direct::new(now),
            leg: Mtu::new(now, true),
            peer_leg: mtu::BASE,
            peer_is_on_tcp: false,
            ends: None,
            selection: Selection::new(now),
            doubt: false,
            cap: None,
            bytes_sent: 0,
        }
    }

    pub(super) fn has_any(&self) -> bool {
        self.direct.path().is_some() || self.relay.has_path()
    }

    /// Whether the direct path is the one in use, whatever else gets a copy.
    pub(super) fn is_direct(&self) -> bool {
        self.direct.path().is_some()
            && (self.selection.choice == Choice::Direct || !self.relay.is_answering())
    }

    /// The largest packet that the path in use carries.
    pub(super) fn mtu(&self) -> usize {
        self.room() + if self.is_direct() { 0 } else { BODY_OFFSET }
    }

    /// The longest body that the path in use carries, whatever else gets a copy.
    pub(super) fn usual_room(&self) -> usize {
        self.direct.path().filter(|_| self.is_direct()).map_or(self.relayed_room(), |(_, mtu)| mtu)
    }

    /// The relay's cap, while it applies.
    pub(super) fn cap_in_force(&mut self) -> Option<&mut Cap> {
        let is_direct = self.is_direct();
        self.cap.as_mut().filter(|_| !is_direct)
    }

    /// To be called before a message of `len` bytes is sent.
    pub(super) fn prepare(&mut self, now: Instant, len: usize) {
        if let Some((_, mtu)) = self.direct.path() {
            self.doubt = self.selection.is_in_doubt(now);
            let body = len + channel::OVERHEAD;
            if body > mtu && body <= self.relayed_room() {
                self.selection.on_split(body);
                self.direct.hurry_mtu(now);
            }
        }
    }

    pub(super) fn on_proof(&mut self, now: Instant, from: SocketAddr, nonce: u64) {
        match self.direct.on_proof(now, from, nonce) {
            Some(Proved::NewPath { rtt }) => self.selection.on_new_path(now, rtt),
            Some(Proved::Round(number)) => self.selection.on_direct_answer(now, number),
            None => {}
        }
        self.doubt = self.selection.is_in_doubt(now);
    }

    /// Begins a round of probes, if one is due. The caller sends the relay's.
    pub(super) fn begin_round(&mut self, now: Instant) -> Option<Probes> {
        let ((_, mtu), due) = (self.direct.path()?, self.selection.take_due(now)?);
        let relay = self.relay.working().and(self.relay.rtt()).zip(self.cap.as_ref());
        let relay = relay.map(|(leg_rtt, cap)| Alternative { leg_rtt, cap_kbps: cap.hard().get() });
        let mut probes = self.selection.begin_round(now, due, relay);
        probes.size = probes.size.min(self.relayed_room());
        self.direct.probe_for_round(now, probes.number, probes.size.min(mtu));
        Some(probes)
    }

    /// Takes up what the relay has said since this was last called.
    pub(super) fn follow_relay(&mut self, now: Instant) {
        if let Some((ends, hard)) = self.relay.take_accepted_terms() {
            if self.ends.replace(ends) != Some(ends) {
                self.leg = match is_connection(ends.relay) {
                    true => Mtu::of_connection(now),
                    false => Mtu::new(now, ends.relay.is_ipv6()),
                };
                self.direct.set_observed(now, ends.observed);
            }
            if self.cap.as_ref().is_none_or(|cap| cap.hard() != hard) {
                self.cap = Some(Cap::new(now, hard));
            }
        }
        if let Some(size) = self.relay.take_sized_pong() {
            self.leg.passed(now, size);
        }
    }

    pub(super) fn next_timer(&self, busy: bool) -> Option<Instant> {
        let leg = self.leg.next_timer(busy).filter(|_| self.relay.is_answering());
        leg.into_iter().chain(self.direct.next_timer(busy)).min()
    }

    /// For once the session is open.
    pub(super) fn run_timers(&mut self, now: Instant, busy: bool) {
        self.direct.run_timers(now, busy);
        if self.relay.is_answering() {
            for size in self.leg.poll(now, self.relay.rtt(), busy) {
                self.relay.send_sized_ping(now, size);
            }
            if let Some(searches) = self.leg.take_failure() {
                self.relay.on_too_narrow(searches);
            }
        }
    }

    /// A way to one address, whatever path is in use.
    pub(super) fn direct_to(&mut self, to: SocketAddr, unbatched: Unbatched) -> impl Carrier {
        DirectCarrier(&mut self.relay.sender.outbox, to, unbatched)
    }

    fn relayed_room(&self) -> usize {
        self.leg.size().min(self.peer_leg) - BODY_OFFSET
    }

    /// While the path in use is in doubt, the other gets a copy.
    fn route(&self) -> Route {
        let Some((to, mtu)) = self.direct.path() else {
            return Route::Relayed;
        };
        match self.selection.choice {
            Choice::Direct if !self.doubt => Route::Direct(to, mtu),
            _ if !self.relay.has_path() => Route::Direct(to, mtu),
            Choice::Relayed { .. } if !self.relay.is_in_doubt() => Route::Relayed,
            _ => Route::Both(to, mtu),
        }
    }

    fn carry_direct(&mut self, to: SocketAddr, len: usize, fill: impl FnOnce(&mut [u8])) {
        self.bytes_sent += len as u64;
        if let Some(space) = self.relay.sender.outbox.reserve(to, len, None) {
            fill(space);
        }
    }

    fn carry_relayed(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        self.bytes_sent += (BODY_OFFSET + len) as u64;
        self.cap_in_force().into_iter().for_each(|cap| cap.charge(now, BODY_OFFSET + len));
        self.relay.carry(now, len, fill);
    }
}

impl Carrier for Paths {
    fn room(&self) -> usize {
        match self.route() {
            Route::Direct(_, mtu) => mtu,
            Route::Relayed => self.relayed_room(),
            Route::Both(_, mtu) => mtu.min(self.relayed_room()),
        }
    }

    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        self.selection.on_sent(now, len);
        match self.route() {
            Route::Direct(to, _) => self.carry_direct(to, len, fill),
            Route::Relayed => self.carry_relayed(now, len, fill),
            Route::Both(to, _) => filled(len, fill, |copy| {
                self.carry_direct(to, len, copy);
                self.carry_relayed(now, len, copy);
            }),
        }
    }
}

struct DirectCarrier<'a>(&'a mut Outbox, SocketAddr, Unbatched);

impl Carrier for DirectCarrier<'_> {
    fn carry(&mut self, _: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        if let Some(space) = self.0.reserve(self.1, len, Some(self.2)) {
            fill(space);
        }
    }
}
