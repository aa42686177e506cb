//! Datagrams that wait for a connection, for a bounded time and in bounded memory.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use super::framing::{self, LENGTH_LEN};

const MAX_WAIT_MS: u64 = 100;
/// That wait at 160 Mbit/s.
const MAX_BYTES: usize = 2 << 20;
const MAX_DATAGRAMS: usize = 8192;

/// What is to be sent on one connection. Any thread may add to it, and none ever waits.
#[derive(Debug, Default)]
pub struct Queue(Mutex<Waiting>);

#[derive(Debug, Default)]
pub(super) struct Waiting {
    /// As they go on the wire.
    records: VecDeque<u8>,
    /// When each came, and its length there.
    entries: VecDeque<(Instant, usize)>,
    dropped: u64,
    pub(super) writer: Option<Waker>,
}

impl Queue {
    /// Adds datagrams, and drops the oldest if they have waited too long or there is no room.
    pub fn push<'a>(&self, now: Instant, datagrams: impl IntoIterator<Item = &'a [u8]>) {
        let mut waiting = self.lock();
        waiting.expire(now);
        datagrams.into_iter().for_each(|datagram| waiting.push(now, datagram));
        let writer = waiting.writer.take();
        drop(waiting);
        writer.into_iter().for_each(Waker::wake);
    }

    /// How many have been dropped since this was last called.
    pub fn take_dropped(&self) -> u64 {
        std::mem::take(&mut self.lock().dropped)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Waiting {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Moves the oldest datagram that is still fresh to `message`, and more up to `room` bytes.
    pub(super) fn take(&mut self, now: Instant, room: usize, message: &mut Vec<u8>) {
        self.expire(now);
        let mut len = 0;
        while let Some((_, next)) = self.entries.pop_front_if(|it| len == 0 || len + it.1 <= room) {
            len += next;
        }
        let (front, back) = self.records.as_slices();
        let split = len.min(front.len());
        message.reserve_exact(len);
        message.extend_from_slice(&front[..split]);
        message.extend_from_slice(&back[..len - split]);
        self.records.drain(..len);
    }

    fn push(&mut self, now: Instant, datagram: &[u8]) {
        if !framing::is_carried(datagram.len()) {
            return self.dropped += 1;
        }
        let len = LENGTH_LEN + datagram.len();
        while self.records.len() + len > MAX_BYTES || self.entries.len() >= MAX_DATAGRAMS {
            self.drop_oldest();
        }
        // Left to itself, the buffer could double to nearly twice the bound.
        let capacity = (self.records.len() + len).next_power_of_two();
        self.records.reserve_exact(capacity - self.records.len());
        self.records.extend((datagram.len() as u16).to_be_bytes());
        self.records.extend(datagram);
        self.entries.push_back((now, len));
    }

    fn expire(&mut self, now: Instant) {
        let longest = Duration::from_millis(MAX_WAIT_MS);
        while self.entries.front().is_some_and(|&(came, _)| now > came + longest) {
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        if let Some((_, len)) = self.entries.pop_front() {
            self.records.drain(..len);
            self.dropped += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_nobody_takes_from_keeps_the_newest_within_its_bounds() {
        for (len, kept) in [(1498, MAX_BYTES / 1500), (20, MAX_DATAGRAMS)] {
            let (queue, now) = (Queue::default(), Instant::now());
            (0..kept + 9).for_each(|n| queue.push(now, [&vec![n as u8; len][..]]));
            assert_eq!(queue.take_dropped(), 9);
            assert!(queue.lock().records.capacity() <= MAX_BYTES);
            let mut message = Vec::new();
            queue.lock().take(now, 0, &mut message);
            assert_eq!(message[LENGTH_LEN..], vec![9; len]);
        }
    }

    #[test]
    fn a_datagram_that_has_waited_too_long_is_never_sent() {
        let (queue, now) = (Queue::default(), Instant::now());
        queue.push(now, [&[1; 20][..]]);
        queue.push(now + Duration::from_millis(2), [&[2; 20][..]]);
        let mut message = Vec::new();
        queue.lock().take(now + Duration::from_millis(MAX_WAIT_MS + 1), 1000, &mut message);
        assert_eq!((&message[LENGTH_LEN..], queue.take_dropped()), (&[2; 20][..], 1));
    }
}
