//! What travels inside FORWARD: Noise XX between the two devices. It knows nothing of relays, so
//! it outlives any change of path. `docs/design/protocol.md` specifies the bytes.

mod control;
mod fragments;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod handshake;
mod keys;
mod padding;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use wavry_protocol::packet::{BODY_OFFSET, MAX_LEN};
use wavry_protocol::{NoiseKey, NoiseSecret, Role, SessionId};

pub(super) use self::control::{Candidates, Control, Echo, MAX_CANDIDATES};
use self::fragments::Reassembly;
use self::handshake::{Handshakes, Step};
use self::keys::{Keys, SEALED};
pub(super) use self::padding::Padding;
use super::inbox::{Inbox, TrafficClass};
use super::mtu;

/// What the seal and the kind add to a message that fits in a packet.
pub(super) const OVERHEAD: usize = keys::OVERHEAD + 1;
pub(super) const MAX_UNSPLIT: usize = mtu::BASE - BODY_OFFSET - OVERHEAD;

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
    pub(super) const STREAM: u8 = 5;
    pub(super) const FLOW: u8 = 6;
    pub(super) const ECHO: u8 = 7;
    pub(super) const CANDIDATES: u8 = 8;
    pub(super) const PROBE: u8 = 9;
    pub(super) const PROOF: u8 = 10;
}

/// By [`TrafficClass`].
const CLASS_KINDS: [u8; 3] = [kind::DATAGRAM, kind::STREAM, kind::FLOW];

/// Whatever takes bodies to the other device: a relay, a direct path, or a test's queue.
pub(super) trait Carrier {
    /// The longest body that it carries.
    fn room(&self) -> usize {
        mtu::BASE - BODY_OFFSET
    }

    /// Sends a body of `len` bytes, which `fill` writes. With no path, `fill` is not called.
    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8]));
}

/// Has `fill` write a body once, and gives `send` a way to copy it, for sending on several paths.
pub(super) fn filled(
    len: usize,
    fill: impl FnOnce(&mut [u8]),
    send: impl FnOnce(&dyn Fn(&mut [u8])),
) {
    let body = &mut [0; MAX_LEN][..len];
    fill(body);
    send(&|copy| copy.copy_from_slice(body));
}

/// What a body turned out to be.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Received {
    /// Nothing that proves the other device is there.
    Nothing,
    Peer,
    /// A message for one of the traffic classes, or a piece of one.
    Data,
    Control(Control),
    Close,
    /// A handshake that proved some other key.
    WrongKey,
}

pub(super) struct Channel {
    handshakes: Handshakes,
    keys: Keys,
    reassembly: Reassembly,
    next_message: u32,
    pub(super) padding: Padding,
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
            padding: Padding::Off,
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

    pub(super) fn send(
        &mut self,
        now: Instant,
        class: TrafficClass,
        [header, payload]: [&[u8]; 2],
        carrier: &mut impl Carrier,
    ) {
        let (parts, room) =
            ([&[CLASS_KINDS[class as usize]], header, payload], carrier.room() - OVERHEAD);
        if header.len() + payload.len() <= room {
            return self.seal(now, &parts, carrier);
        }
        self.next_message = self.next_message.wrapping_add(1);
        for (header, piece) in fragments::split(self.next_message, &parts.concat(), room) {
            self.seal(now, &[&[kind::FRAGMENT], &header, piece], carrier);
        }
    }

    /// A probe or its answer goes in a body of at least `size` bytes, and is not padded further.
    pub(super) fn control(
        &mut self,
        now: Instant,
        message: &Control,
        size: usize,
        carrier: &mut impl Carrier,
    ) {
        let mut bytes = message.encode();
        if !message.is_probe() {
            return self.seal(now, &[&bytes], carrier);
        }
        bytes.resize(bytes.len().max(size.saturating_sub(keys::OVERHEAD)), 0);
        if self.keys.can_seal() {
            carrier.carry(now, bytes.len() + keys::OVERHEAD, |body| {
                self.keys.seal(&bytes, true, body)
            });
        }
    }

    /// An ECHO that tests a path, in a body of at least `size` bytes. It is numbered as a probe.
    pub(super) fn test_echo(
        &mut self,
        now: Instant,
        echo: Echo,
        size: usize,
        carrier: &mut impl Carrier,
    ) {
        let mut bytes = Control::Echo(echo).encode();
        bytes.resize(bytes.len().max(size.saturating_sub(keys::OVERHEAD)), 0);
        self.seal_as(now, &[&bytes], true, carrier);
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
        inboxes: &mut [Inbox; 3],
    ) -> Received {
        if body.first().is_some_and(|first| first & SEALED == 0) {
            // Only the first handshake travels in the open, where anyone may forge it.
            return match handshake::epoch(body) {
                Some(0) => self.on_handshake(now, body, carrier),
                _ => Received::Nothing,
            };
        }
        let Some(opened) = self.keys.open(now, body, &mut self.incoming) else {
            return Received::Nothing;
        };
        self.last_heard = now;
        if opened.first_under_its_keys && self.handshakes.confirm(now) {
            // The host learns from this that it can let the old keys go.
            self.keepalive(now, carrier);
        }
        match padding::unpad(&self.incoming[..opened.len]) {
            Some((kind @ (kind::DATAGRAM | kind::STREAM | kind::FLOW), message)) => {
                deliver(kind, message, inboxes)
            }
            Some((kind::FRAGMENT, fragment)) => match self.reassembly.add(fragment).as_deref() {
                Some([kind, message @ ..]) => deliver(*kind, message, inboxes),
                _ => Received::Data,
            },
            Some((kind::HANDSHAKE, message)) => {
                let message = message.to_vec();
                match self.on_handshake(now, &message, carrier) {
                    Received::WrongKey => Received::WrongKey,
                    _ => Received::Peer,
                }
            }
            Some((kind::CLOSE, _)) => Received::Close,
            other => other
                .and_then(|(kind, rest)| Control::decode(kind, rest))
                .map_or(Received::Peer, Received::Control),
        }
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

    fn on_handshake(
        &mut self,
        now: Instant,
        message: &[u8],
        carrier: &mut impl Carrier,
    ) -> Received {
        match self.handshakes.receive(now, message) {
            Step::Ignore => {}
            Step::WrongKey => return Received::WrongKey,
            Step::Send(reply) => self.send_handshake(now, &reply, carrier),
            Step::Offer(epoch, noise, reply) => {
                self.keys.expect(epoch, noise);
                self.send_handshake(now, &reply, carrier);
            }
            Step::Switch(epoch, noise) => {
                self.keys.switch(epoch, noise);
                self.keepalive(now, carrier);
            }
            Step::Reconfirm => self.keepalive(now, carrier),
        }
        Received::Nothing
    }

    fn send_handshake(&mut self, now: Instant, message: &[u8], carrier: &mut impl Carrier) {
        match handshake::epoch(message) {
            Some(0) => carrier.carry(now, message.len(), |body| body.copy_from_slice(message)),
            _ => self.seal(now, &[&[kind::HANDSHAKE], message], carrier),
        }
    }

    fn seal(&mut self, now: Instant, parts: &[&[u8]], carrier: &mut impl Carrier) {
        self.seal_as(now, parts, false, carrier);
    }

    fn seal_as(
        &mut self,
        now: Instant,
        parts: &[&[u8]],
        is_probe: bool,
        carrier: &mut impl Carrier,
    ) {
        if !self.keys.can_seal() {
            return;
        }
        let mut len = 0;
        for part in parts {
            self.outgoing[len..len + part.len()].copy_from_slice(part);
            len += part.len();
        }
        let size = self.padding.size(len + keys::OVERHEAD, carrier.room());
        let plaintext = &mut self.outgoing[..size - keys::OVERHEAD];
        padding::pad(plaintext, len);
        if !is_probe {
            self.last_sent = now;
        }
        carrier.carry(now, size, |body| self.keys.seal(plaintext, is_probe, body));
    }
}

/// Whether `packet` may be a sealed body that came straight from the other device.
pub(super) fn is_sealed(packet: &[u8]) -> bool {
    packet.len() <= MAX_LEN && packet.first().is_some_and(|first| first & SEALED != 0)
}

fn deliver(kind: u8, message: &[u8], inboxes: &mut [Inbox; 3]) -> Received {
    let class = TrafficClass::ALL.into_iter().find(|&class| CLASS_KINDS[class as usize] == kind);
    if let Some(class) = class.filter(|class| message.len() <= class.limit()) {
        inboxes[class as usize].push(message);
        if class.counts_as_data(message.len()) {
            return Received::Data;
        }
    }
    Received::Peer
}
