//! One traffic class of a running session.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;

use crate::Error;
use crate::driver::Driver;
use crate::session::{Session, TrafficClass};

/// Messages encrypted between one look at the socket and the next.
const SEND_CHUNK: usize = 48;

/// It does not keep the session open.
#[derive(Clone)]
pub(crate) struct Pipe {
    pub(crate) driver: Arc<Driver>,
    pub(crate) class: TrafficClass,
}

impl Pipe {
    /// Sends messages, each given as a header and a payload. It waits only while the socket is full.
    pub(crate) async fn send(&self, messages: &[[&[u8]; 2]]) -> Result<(), Error> {
        self.send_each(messages, |message| *message).await
    }

    pub(crate) async fn send_each<'a, T>(
        &self,
        items: &'a [T],
        parts: impl Fn(&'a T) -> [&'a [u8]; 2],
    ) -> Result<(), Error> {
        for chunk in items.chunks(SEND_CHUNK) {
            self.driver
                .send(|session, now| {
                    chunk.iter().try_for_each(|item| session.send_on(now, self.class, parts(item)))
                })
                .await?;
        }
        Ok(())
    }

    /// Sends `bytes` as messages of `segment` bytes each, unless they must wait for
    /// [`Pipe::writable`]. What is sent after the session's end is lost.
    pub(crate) fn try_send(&self, bytes: &[u8], segment: usize) -> io::Result<()> {
        let sent = self.driver.try_send(|session, now| {
            let may = session.streams_wait_until(now).is_none();
            for message in bytes.chunks(segment.max(1)).filter(|_| may) {
                let _ = session.send_on(now, self.class, [&[], message]);
            }
            may
        });
        if sent == Some(true) { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }

    /// Waits for room in the socket, and under the relay's cap.
    pub(crate) async fn writable(&self) {
        while let Ok(Some(until)) =
            self.driver.send(|session, now| Ok(session.streams_wait_until(now))).await
        {
            tokio::time::sleep_until(until.into()).await;
        }
    }

    /// Waits for messages and appends up to `max`. Cancelling it loses nothing.
    pub(crate) async fn recv(&self, into: &mut Vec<Bytes>, max: usize) -> Result<usize, Error> {
        self.driver.wait(self.class, |session| self.take(session, into, max)).await
    }

    /// As [`Pipe::recv`]. Only the last caller on each class is woken.
    pub(crate) fn poll_recv(
        &self,
        context: &mut Context<'_>,
        into: &mut Vec<Bytes>,
        max: usize,
    ) -> Poll<Result<usize, Error>> {
        self.driver.poll(self.class, context, |session| self.take(session, into, max))
    }

    fn take(
        &self,
        session: &mut Session,
        into: &mut Vec<Bytes>,
        max: usize,
    ) -> Option<Result<usize, Error>> {
        let before = into.len();
        into.extend(std::iter::from_fn(|| session.recv_on(self.class)).take(max));
        match into.len() - before {
            0 => session.ending().map(|ending| Err(ending.into())),
            count => Some(Ok(count)),
        }
    }
}
