//! A datagram's way out: from the program to the socket. `paths` chooses which path it takes.

use std::time::Instant;

use super::channel::Padding;
use super::{Session, TrafficClass, Transmit};
use crate::Error;

impl Session {
    /// Queues a datagram. While there is no path or no lease it is lost, as on any network.
    pub fn send(&mut self, now: Instant, datagram: &[u8]) -> Result<(), Error> {
        self.send_on(now, TrafficClass::Datagram, [&[], datagram])
    }

    /// The next packets to send. They stay until [`Session::transmitted`] is called.
    pub fn transmit(&self) -> Option<Transmit<'_>> {
        self.paths.relay.sender.outbox.front()
    }

    /// Lets go of what [`Session::transmit`] returned.
    pub fn transmitted(&mut self) {
        self.paths.relay.sender.outbox.pop();
    }

    pub(crate) fn send_on(
        &mut self,
        now: Instant,
        class: TrafficClass,
        parts: [&[u8]; 2],
    ) -> Result<(), Error> {
        if let Some(ending) = self.ending() {
            return Err(ending.into());
        }
        let len = parts[0].len() + parts[1].len();
        if len > class.limit() {
            return Err(Error::TooLarge(len));
        }
        match class {
            TrafficClass::Datagram => self.sent += 1,
            TrafficClass::Stream => {
                self.paths.cap_in_force().into_iter().for_each(|cap| cap.charge_stream(len))
            }
            TrafficClass::Flow => {}
        }
        if class.counts_as_data(len) {
            self.note_data(now);
        }
        // A dishonest relay would go on forwarding for a device that has been removed meanwhile.
        if !self.renewal.has_lapsed(now) {
            // Probes of a message's own size would show what padding hides.
            self.paths.prepare(now, if self.channel.padding == Padding::Off { len } else { 0 });
            self.channel.send(now, class, parts, &mut self.paths);
            if self.is_busy() {
                self.compare_paths(now);
            }
        }
        Ok(())
    }

    /// `None` if streams may send now without costing the datagrams anything at the relay.
    pub(crate) fn streams_wait_until(&mut self, now: Instant) -> Option<Instant> {
        self.paths.cap_in_force()?.streams_wait_until(now)
    }
}
