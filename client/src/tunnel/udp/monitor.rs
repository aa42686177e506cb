//! Watching the flows for what the user should hear of.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::splits::Splits;
use crate::pipe::Pipe;
use crate::tunnel::Protocol;
use crate::tunnel::control::Control;
use crate::tunnel::notice::{Notice, Refusal};

/// How long the path's size is taken to hold, which spares the session's lock.
const FRESH: Duration = Duration::from_millis(100);

pub(super) struct Monitor {
    control: Arc<Control>,
    pipe: Pipe,
    /// The longest message that travels as one packet, and when to ask again.
    room: (usize, Instant),
    splits: Splits,
    /// The ports at which nothing was listening when they were last tried.
    vacant: HashSet<u16>,
}

impl Monitor {
    pub(super) fn new(control: Arc<Control>, pipe: Pipe) -> Self {
        let room = (0, Instant::now());
        Self { control, pipe, room, splits: Splits::default(), vacant: HashSet::new() }
    }

    /// Notes the lengths of a message's header and datagram.
    pub(super) fn carried(&mut self, now: Instant, port: u16, header: usize, datagram: usize) {
        if now >= self.room.1 {
            self.room = (self.pipe.driver.read(|it| it.stats(now).max_unsplit), now + FRESH);
        }
        let room = self.room.0;
        if header + datagram > room && self.splits.note(now, port, room) {
            let fits = room.saturating_sub(header).try_into().unwrap_or(u16::MAX);
            self.control.tell(now, Notice::Split { port, fits });
        }
    }

    /// Notes whether a program was there for a datagram. An absence is told once, however long.
    pub(super) fn delivered(&mut self, now: Instant, port: u16, listening: bool) {
        if listening {
            if !self.vacant.is_empty() {
                self.vacant.remove(&port);
            }
        } else if self.vacant.insert(port) {
            let (protocol, refusal) = (Protocol::Udp, Refusal::NotListening);
            self.control.tell(now, Notice::Refused { protocol, port, refusal });
        }
    }
}
