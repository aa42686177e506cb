//! What travels inside FORWARD: Noise XX between the two devices. It knows nothing of relays, so
//! it outlives any change of path. `docs/protocol.md` specifies the bytes.

mod fragments;
mod handshake;
mod keys;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use wavry_protocol::packet::{BODY_OFFSET, MAX_LEN};
use wavry_protocol::{NoiseKey, NoiseSecret, Role, SessionId};

use self::fragments::Reassembly;
use self::handshake::{Handshakes, Step};
use self::keys::{Keys, SEALED};
use super::inbox::Inbox;

/// The largest packet that every path is assumed to carry.
const PATH_MTU: usize = 1200;
/// What is left of it after the relay's header, the seal and the kind.
pub(super) const MAX_UNSPLIT: usize = PATH_MTU - BODY_OFFSET - keys::OVERHEAD - 1;

const KEEPALIVE_AFTER: Duration = Duration::from_secs(10);
/// A CLOSE is not acknowledged, so it is sent this many times.
const CLOSE_COPIES: usize = 3;

/// The first byte under the seal. Unknown kinds are ignored.
mod kind {
    pub(super) const KEEPALIVE: u8 = 0;
    pub(super) const DATAGRAM: u8 = 1;
    pub(super) const FRAGMENT: u8 = 2;
    pub(super) const HANDSHAKE: u8 = 3;
    pub(super) const CLOSE: u8 = 4;
}

/// Whatever takes bodies to the other device: a relay, or a test's queue.
pub(super) trait Carrier {
    /// Sends a body of `len` bytes, which `fill` writes. With no path, `fill` is not called.
    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8]));
}

/// What a body turned out to be.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Heard {
    /// Nothing that proves the other device is there.
    Nothing,
    Peer,
    Close,
    /// A handshake that proved some other key.
    Stranger,
}

pub(super) struct Channel {
    handshakes: Handshakes,
    keys: Keys,
    reassembly: Reassembly,
    next_message: u32,
    last_heard: Instant,
    last_sent: Instant,
    /// Scratch space for plaintext, one for each direction.
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
}

impl Channel {
    pub(super) fn new(
        now: Instant,
        session: SessionId,
        role: Role,
        device_key: NoiseSecret,
        peer_key: NoiseKey,
    ) -> Self {
        Self {
            handshakes: Handshakes::new(now, session, role, device_key, peer_key),
            keys: Keys::default(),
            reassembly: Reassembly::default(),
            next_message: 0,
            last_heard: now,
            last_sent: now,
            incoming: vec![0; MAX_LEN],
            outgoing: vec![0; MAX_LEN],
        }
    }

    /// How many handshakes have finished.
    pub(super) fn handshakes(&self) -> u64 {
        self.handshakes.finished()
    }

    pub(super) fn last_heard(&self) -> Instant {
        self.last_heard
    }

    pub(super) fn send(&mut self, now: Instant, datagram: &[u8], carrier: &mut impl Carrier) {
        if datagram.len() <= MAX_UNSPLIT {
            return self.seal(now, &[&[kind::DATAGRAM], datagram], carrier);
        }
        self.next_message = self.next_message.wrapping_add(1);
        for (header, piece) in fragments::split(self.next_message, datagram, MAX_UNSPLIT) {
            self.seal(now, &[&[kind::FRAGMENT], &header, piece], carrier);
        }
    }

    pub(super) fn keepalive(&mut self, now: Instant, carrier: &mut impl Carrier) {
        self.seal(now, &[&[kind::KEEPALIVE]], carrier);
    }

    /// How many of the other end's sealed packets have come, and how many have not.
    pub(super) fn arrivals(&self) -> (u64, u64) {
        self.keys.arrivals()
    }

    pub(super) fn close(&mut self, now: Instant, carrier: &mut impl Carrier) {
        (0..CLOSE_COPIES).for_each(|_| self.seal(now, &[&[kind::CLOSE]], carrier));
    }

    pub(super) fn receive(
        &mut self,
        now: Instant,
        body: &[u8],
        carrier: &mut impl Carrier,
        inbox: &mut Inbox,
    ) -> Heard {
        if body.first().is_some_and(|first| first & SEALED == 0) {
            // Only the first handshake travels in the open, where anyone may forge it.
            return match handshake::epoch(body) {
                Some(0) => self.shake(now, body, carrier),
                _ => Heard::Nothing,
            };
        }
        let Some(opened) = self.keys.open(now, body, &mut self.incoming) else {
            return Heard::Nothing;
        };
        self.last_heard = now;
        if opened.first_under_its_keys && self.handshakes.confirm(now) {
            // The host learns from this that it can let the old keys go.
            self.keepalive(now, carrier);
        }
        match &self.incoming[..opened.len] {
            [kind::DATAGRAM, datagram @ ..] => inbox.push(datagram),
            [kind::FRAGMENT, fragment @ ..] => {
                self.reassembly.add(fragment).iter().for_each(|datagram| inbox.push(datagram))
            }
            [kind::HANDSHAKE, message @ ..] => {
                let message = message.to_vec();
                if self.shake(now, &message, carrier) == Heard::Stranger {
                    return Heard::Stranger;
                }
            }
            [kind::CLOSE, ..] => return Heard::Close,
            _ => {}
        }
        Heard::Peer
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        let keepalive = self.keys.can_seal().then_some(self.last_sent + KEEPALIVE_AFTER);
        [keepalive, self.handshakes.next_timer(), self.keys.next_timer()]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn run_timers(&mut self, now: Instant, carrier: &mut impl Carrier) {
        self.keys.run_timers(now);
        if let Some(message) = self.handshakes.poll(now) {
            self.send_handshake(now, &message, carrier);
        }
        if now >= self.last_sent + KEEPALIVE_AFTER {
            self.keepalive(now, carrier);
        }
    }

    fn shake(&mut self, now: Instant, message: &[u8], carrier: &mut impl Carrier) -> Heard {
        match self.handshakes.receive(now, message) {
            Step::Ignore => {}
            Step::Stranger => return Heard::Stranger,
            Step::Send(reply) => self.send_handshake(now, &reply, carrier),
            Step::Offer(epoch, noise, reply) => {
                self.keys.expect(epoch, noise);
                self.send_handshake(now, &reply, carrier);
            }
            Step::Switch(epoch, noise) => {
                self.keys.switch(epoch, noise);
                self.keepalive(now, carrier);
            }
            Step::Reassure => self.keepalive(now, carrier),
        }
        Heard::Nothing
    }

    fn send_handshake(&mut self, now: Instant, message: &[u8], carrier: &mut impl Carrier) {
        match handshake::epoch(message) {
            Some(0) => carrier.carry(now, message.len(), |body| body.copy_from_slice(message)),
            _ => self.seal(now, &[&[kind::HANDSHAKE], message], carrier),
        }
    }

    fn seal(&mut self, now: Instant, parts: &[&[u8]], carrier: &mut impl Carrier) {
        if !self.keys.can_seal() {
            return;
        }
        let mut len = 0;
        for part in parts {
            self.outgoing[len..len + part.len()].copy_from_slice(part);
            len += part.len();
        }
        self.last_sent = now;
        carrier
            .carry(now, len + keys::OVERHEAD, |body| self.keys.seal(&self.outgoing[..len], body));
    }
}
