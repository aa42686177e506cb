//! One end of a connection, with no socket or clock: which message to send, and when.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::framing::{self, ACK_LEN, Datagrams, MAX_MESSAGE, Violation};
use super::queue::Waiting;
use super::window::Window;

/// An acknowledgement waits for datagrams to go with, but not past this many bytes or this long.
const ACK_AFTER_BYTES: u32 = 4096;
const ACK_DELAY: Duration = Duration::from_millis(10);

pub(super) struct State {
    window: Window,
    /// Bytes that have come, modulo 2^32, and how many of them the other end has been told of.
    received: u32,
    reported: u32,
    pub(super) ack_due: Option<Instant>,
}

impl State {
    pub(super) fn new() -> Self {
        Self { window: Window::new(), received: 0, reported: 0, ack_due: None }
    }

    pub(super) fn has_room(&self) -> bool {
        self.window.room() > 0
    }

    pub(super) fn receive(&mut self, now: Instant, message: Bytes) -> Result<Datagrams, Violation> {
        let (ack, datagrams) = framing::decode(message)?;
        self.window.on_ack(now, ack)?;
        self.received = self.received.wrapping_add(datagrams.counted_len() as u32);
        match self.received.wrapping_sub(self.reported) {
            0 => {}
            ACK_AFTER_BYTES.. => self.ack_due = Some(now),
            _ => _ = self.ack_due.get_or_insert(now + ACK_DELAY),
        }
        Ok(datagrams)
    }

    pub(super) fn next_message(&mut self, now: Instant, waiting: &mut Waiting) -> Option<Vec<u8>> {
        let (may_send, must_ack) =
            (self.has_room() && !waiting.is_empty(), self.ack_due.is_some_and(|due| now >= due));
        if !may_send && !must_ack {
            return None;
        }
        let mut message = self.received.to_be_bytes().to_vec();
        if may_send {
            waiting.take(now, self.window.room().min(MAX_MESSAGE - ACK_LEN), &mut message);
        }
        if message.len() > ACK_LEN {
            self.window.on_sent(now, message.len() - ACK_LEN);
        }
        (self.reported, self.ack_due) = (self.received, None);
        Some(message)
    }
}
