//! A datagram's way in: from the socket, by either path, to the program.

use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;
use wavry_protocol::packet::{BODY_OFFSET, Content, Kind, Packet};

use super::channel::{self, Received};
use super::{Session, Status, TrafficClass, binding};
use crate::Ending;

impl Session {
    /// Takes in one datagram from the socket.
    pub fn receive(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        if self.is_over() {
            return;
        }
        if channel::is_sealed(datagram) && self.paths.direct.is_permitted() {
            return self.arrived(now, binding::canonical(from), datagram, true);
        }
        let Ok(packet) = Packet::parse(datagram) else {
            return;
        };
        match (packet.header.kind, packet.content) {
            // Only the relay could check a FORWARD's header, so its body must speak for itself.
            (Kind::Forward, Content::Tagged { body, .. }) if self.paths.relay.knows(from) => {
                self.arrived(now, from, body, false)
            }
            _ => {
                self.paths.relay.receive(now, from, &packet, datagram);
                self.paths.follow_relay(now);
                self.run_timers(now);
            }
        }
    }

    /// The next datagram that has arrived.
    pub fn recv(&mut self) -> Option<Bytes> {
        self.recv_on(TrafficClass::Datagram)
    }

    pub(crate) fn recv_on(&mut self, class: TrafficClass) -> Option<Bytes> {
        self.inboxes[class as usize].pop()
    }

    pub(crate) fn has_arrivals(&self, class: TrafficClass) -> bool {
        !self.inboxes[class as usize].is_empty()
    }

    fn arrived(&mut self, now: Instant, from: SocketAddr, body: &[u8], direct: bool) {
        if self.renewal.has_lapsed(now) {
            return;
        }
        let before = self.channel.arrivals();
        let heard = self.channel.receive(now, body, &mut self.paths, &mut self.inboxes);
        if matches!(self.status, Status::Opening) && self.has_opened() {
            (self.status, self.paths.relay.established) = (Status::Open, true);
            self.maintain(now);
        }
        // Cover counts too, or the probes would show when there is data.
        let may_be_flow = matches!(heard, Received::Data | Received::Peer);
        match heard {
            Received::Nothing => return,
            Received::Close => return self.finish(now, Ending::Closed),
            // Anyone on the path can answer a first handshake, so that alone ends nothing.
            Received::WrongKey => return self.saw_wrong_key = true,
            Received::Peer => {}
            Received::Data => self.note_data(now),
            Received::Control(message) => self.on_control(now, direct.then_some(from), message),
        }
        let (received, lost) = self.channel.arrivals();
        if received > before.0 {
            self.blame.on_arrival(now, direct, lost.cast_signed() - before.1.cast_signed());
        }
        let is_flow = may_be_flow && self.is_busy();
        let len = body.len() + if direct { 0 } else { BODY_OFFSET };
        self.bytes_received += len as u64;
        self.paths.selection.on_received(len);
        if direct {
            self.paths.direct.heard(now, from);
        } else {
            self.paths.relay.heard(now, from, is_flow);
            self.paths.cap.iter_mut().for_each(|cap| cap.charge(now, len));
        }
        self.send_direct_control(now);
        if is_flow {
            self.compare_paths(now);
        }
    }
}
