//! Runs peers' requests to a relay until each is answered.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use wavry_protocol::Role;

use super::Peers;
use crate::sys::{Inbox, Outbox, Part};

/// How many sessions to set up together: few enough for any relay's queues.
pub(crate) const SESSIONS_AT_ONCE: usize = 32;
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_millis(400);
/// It covers the relay's start too.
const TIME_LIMIT: Duration = Duration::from_secs(20);

/// One peer's side of setting up a session.
pub(crate) trait Handshake {
    /// What to send, and to repeat until it is answered.
    fn request(&self) -> &[u8];

    /// Reads a datagram from the relay. A refusal is an error.
    fn answer(&mut self, datagram: &[u8]) -> Result<Step>;
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// That did not answer the request.
    Ignored,
    /// There is a new request.
    Next,
    Done,
}

impl Peers {
    /// Completes one handshake for each session from `first` on. An error from `check` ends it.
    pub(crate) fn run_handshakes<H: Handshake>(
        &self,
        relay: SocketAddrV4,
        role: Role,
        first: usize,
        handshakes: &mut [H],
        mut check: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let socket = self.socket(role);
        let (mut inbox, mut outbox) = (Inbox::for_coalesced(), Outbox::new());
        let mut send = |ip: Ipv4Addr, handshake: &H| {
            let (bytes, from) = (handshake.request(), Some(ip));
            let part = Part { to: relay, from, segment: bytes.len(), bytes, continues: false };
            outbox.send(socket, [part]).with_context(|| format!("cannot send from {ip}"))
        };
        let mut pending: Vec<_> =
            (first..).map(|session| self.ip(session, role)).zip(handshakes).collect();
        let start = Instant::now();
        let (mut retry_at, mut time_limit) = (start, FIRST_RETRY);
        while !pending.is_empty() {
            check()?;
            ensure!(start.elapsed() < TIME_LIMIT, "no answer from {relay} in {TIME_LIMIT:?}");
            if Instant::now() >= retry_at {
                pending.iter().try_for_each(|(ip, handshake)| send(*ip, handshake))?;
                retry_at = Instant::now() + time_limit;
                time_limit = LAST_RETRY.min(2 * time_limit);
            }
            socket.wait(retry_at.saturating_duration_since(Instant::now()))?;
            for read in inbox.take(socket)?.filter(|read| read.from == relay) {
                for datagram in read.datagrams() {
                    let Some(at) = pending.iter().position(|(ip, _)| Some(*ip) == read.to) else {
                        break;
                    };
                    match pending[at].1.answer(datagram)? {
                        Step::Ignored => continue,
                        Step::Next => send(pending[at].0, pending[at].1)?,
                        Step::Done => drop(pending.swap_remove(at)),
                    }
                    // A relay that is answering is busy, not deaf: repeats would only slow it.
                    retry_at = Instant::now() + time_limit;
                }
            }
        }
        Ok(())
    }
}
