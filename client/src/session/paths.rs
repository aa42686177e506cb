//! The ways to the other device, and which of them a packet takes.

use std::net::SocketAddr;
use std::time::Instant;

use wavry_protocol::packet::BODY_OFFSET;

use super::binding::Binding;
use super::cap::Cap;
use super::channel::Carrier;
use super::direct::Direct;
use super::mtu::{self, Mtu};
use super::outbox::{Outbox, Unbatched};

pub(super) struct Paths {
    pub(super) relay: Binding,
    pub(super) direct: Direct,
    /// What passes between this end and the relay, and between the relay and the other end.
    pub(super) leg: Mtu,
    pub(super) peer_leg: usize,
    /// The relay's address and this end's, between which `leg` was measured.
    ends: Option<[SocketAddr; 2]>,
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
            ends: None,
            cap: None,
            bytes_sent: 0,
        }
    }

    pub(super) fn has_any(&self) -> bool {
        self.direct.path().is_some() || self.relay.has_path()
    }

    /// The largest packet that the path in use carries.
    pub(super) fn mtu(&self) -> usize {
        self.direct.path().map_or(self.leg.size().min(self.peer_leg), |(_, mtu)| mtu)
    }

    /// The relay's cap, while it applies.
    pub(super) fn cap_in_force(&mut self) -> Option<&mut Cap> {
        self.cap.as_mut().filter(|_| self.direct.path().is_none())
    }

    /// Takes up what the relay has said since this was last called.
    pub(super) fn follow_relay(&mut self, now: Instant) {
        if let Some((ends, hard)) = self.relay.take_accepted_terms() {
            if self.ends.replace(ends) != Some(ends) {
                self.leg = Mtu::new(now, ends[0].is_ipv6());
                self.direct.set_observed(now, ends[1]);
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
        let leg = self.leg.next_timer(self.leg_is_busy(busy)).filter(|_| self.relay.is_answering());
        leg.into_iter().chain(self.direct.next_timer(busy)).min()
    }

    /// For once the session is open.
    pub(super) fn run_timers(&mut self, now: Instant, busy: bool) {
        self.direct.run_timers(now, busy);
        if self.relay.is_answering() {
            for size in self.leg.poll(now, self.relay.rtt(), self.leg_is_busy(busy)) {
                self.relay.send_sized_ping(now, size);
            }
        }
    }

    /// A way to one address, whatever path is in use.
    pub(super) fn direct_to(&mut self, to: SocketAddr, unbatched: Unbatched) -> impl Carrier {
        DirectCarrier(&mut self.relay.sender.outbox, to, unbatched)
    }

    fn leg_is_busy(&self, busy: bool) -> bool {
        busy && self.direct.path().is_none()
    }
}

impl Carrier for Paths {
    fn room(&self) -> usize {
        self.mtu() - if self.direct.path().is_some() { 0 } else { BODY_OFFSET }
    }

    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        if let Some((to, _)) = self.direct.path() {
            self.bytes_sent += len as u64;
            if let Some(space) = self.relay.sender.outbox.reserve(to, len, None) {
                fill(space);
            }
            return;
        }
        self.bytes_sent += (BODY_OFFSET + len) as u64;
        self.cap.iter_mut().for_each(|cap| cap.charge(now, BODY_OFFSET + len));
        self.relay.carry(now, len, fill);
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
